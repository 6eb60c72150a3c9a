"""Which descent suits a task."""

from jaxde.descents.excursion import Excursion
from jaxde.descents.marquardt import Marquardt
from jaxde.descents.sqp.descent import SqpDescent
from jaxde.run.task import Task


def suited_to(task: Task) -> Excursion:
    if task.suits_marquardt:
        return Marquardt(task.nature.has_jacobian)
    return SqpDescent(task.nature.margins, task.has_gradients)
