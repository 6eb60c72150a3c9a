"""Reading results: correct digits, statistics, moves, clusters, variance, and plots of records."""

from jaxde.analysis import plots
from jaxde.analysis.accuracy import digits
from jaxde.analysis.across_tasks import friedman, nemenyi, signed_rank
from jaxde.analysis.statistics import (
    compare,
    expected_running_time,
    holm,
    mean_interval,
    relative_change,
    share_interval,
)
from jaxde.analysis.variance import critical_F, expected_variance, migration_bounds
from jaxde.recorders.movement import MOVE_CLASSES, classify, count_clusters

__all__ = [
    "MOVE_CLASSES",
    "classify",
    "compare",
    "count_clusters",
    "critical_F",
    "digits",
    "expected_running_time",
    "expected_variance",
    "friedman",
    "holm",
    "mean_interval",
    "migration_bounds",
    "nemenyi",
    "plots",
    "relative_change",
    "share_interval",
    "signed_rank",
]
