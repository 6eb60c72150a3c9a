"""What follows an episode: confirm, restart, grow, change the method, polish, or stop.

A policy implements `search.task.Policy`, and is registered for a class of algorithms.
"""

import functools

from jaxde.algorithms.coshade import CoShade
from jaxde.algorithms.local import Local
from jaxde.algorithms.lshade import LShade
from jaxde.algorithms.lsrtde import LSrtde
from jaxde.algorithms.relay import Relay
from jaxde.core.algorithm import Algorithm
from jaxde.policies.agreement import Agreement
from jaxde.policies.restarts import Restarts
from jaxde.relay.local import OneDescent
from jaxde.relay.policy import Competition
from jaxde.relay.recipe import RELAY
from jaxde.relay.second_recipe import RELAY2
from jaxde.search.task import Policy


@functools.singledispatch
def policy_for(algorithm: Algorithm) -> Policy:
    """`Restarts`, unless a class has another registered or sets the options of 0.1."""
    if algorithm.episodes > 1:
        return Agreement(algorithm.doublings, algorithm.small_percent, algorithm.episodes)
    return Restarts(algorithm.doublings, algorithm.small_percent)


policy_for.register(CoShade, lambda _: Agreement(small_percent=25))
policy_for.register(LShade, lambda _: Restarts(doublings=0))  # the budget sets its population
policy_for.register(LSrtde, lambda _: Restarts(doublings=0))
policy_for.register(Relay, lambda relay: Competition(RELAY2 if relay.is_second else RELAY))
policy_for.register(Local, lambda _: OneDescent())
