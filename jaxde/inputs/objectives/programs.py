"""The programs that recent objectives came to, so that a call need not derive them again."""

import collections
from collections.abc import Hashable

import jax
from jax.extend.core import ClosedJaxpr

from jaxde.inputs.objectives.objective import Objective
from jaxde.numerics import random
from jaxde.numerics.description import Description
from jaxde.numerics.jaxprs import JAX_FOLDER, bodies, equations, opened
from jaxde.numerics.recent import recall
from jaxde.numerics.rules import RULES
from jaxde.numerics.user_rules import BUILT_IN

_KEPT = 8

# By the trace, and then by the options that they were made with. Their arguments are left out.
_known: collections.OrderedDict[Hashable, dict[Hashable, Objective]] = collections.OrderedDict()


def made_from(traced: ClosedJaxpr) -> dict[Hashable, Objective]:
    """The place for what is made from this trace. It is a new one if there is any doubt.

    A description leaves out rules for derivatives and for the rewrite, so those must be JAX's own
    and jaxde's own.
    """
    described = Description(traced.jaxpr)
    if described.opaque or not BUILT_IN.issuperset(RULES) or _has_rules_of_its_own(traced):
        return {}
    key = described, random.flags(), tuple(jax.config.values.values())
    return recall(_known, key, dict, _KEPT)


def _has_rules_of_its_own(traced: ClosedJaxpr) -> bool:
    """Also true if it holds jaxprs that this cannot look into, as a linear solve does."""
    for step in equations(traced, into_portable=True):
        if step.primitive.name.startswith("custom_"):
            inner = [opened(body).debug_info.func_filename or "" for body, _ in bodies(step)]
            if not inner or not inner[0].startswith(JAX_FOLDER):
                return True
    return False
