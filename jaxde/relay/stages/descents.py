"""Which descent suits a task."""

from jaxde.relay.stages.excursion import Excursion
from jaxde.relay.stages.marquardt import Marquardt
from jaxde.relay.stages.sqp.descent import SqpDescent
from jaxde.search.task import Task


def suited_to(task: Task, is_exacting: bool) -> Excursion:
    """That of `relay` is not exacting, and knows nothing of residuals."""
    if is_exacting and task.suits_marquardt:
        return Marquardt(task.nature.has_jacobian)
    return SqpDescent(task.nature.margins, task.has_gradients, is_exacting)
