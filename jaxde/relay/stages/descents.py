"""Which descent suits a task."""

from jaxde.relay.stages.excursion import Excursion
from jaxde.relay.stages.marquardt import Marquardt
from jaxde.relay.stages.sqp.descent import SqpDescent
from jaxde.search.task import Task


def best_for(task: Task) -> Excursion:
    return Marquardt(task.nature.has_jacobian) if task.suits_marquardt else on_the_value(task)


def on_the_value(task: Task) -> Excursion:
    return SqpDescent(task.nature.margins, task.has_gradients)
