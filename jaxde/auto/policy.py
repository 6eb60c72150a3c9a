"""The rules and the stages of `relay`, as the policy that the rest of jaxde asks."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import State
from jaxde.auto import attempts, giving_up, standings
from jaxde.auto.contenders import COORDINATE_ROUNDS, Method
from jaxde.auto.contest import Contest
from jaxde.auto.stages.averaging import Averaging
from jaxde.auto.stages.coordinates import Coordinates
from jaxde.auto.stages.decision import Decision, Renewal
from jaxde.auto.stages.population import BriefedEpisode
from jaxde.auto.stages.sample import Sample
from jaxde.descents import choice as descents
from jaxde.descents.brief import Brief, Found
from jaxde.descents.excursion import Guide
from jaxde.outcome import Outcome
from jaxde.run.task import Ending, Review, Stage, Task


@dataclasses.dataclass(frozen=True)
class Competition(Guide):
    renewal: ClassVar[Stage] = Renewal()

    def methods(self, task: Task) -> Sequence[Algorithm]:
        return list(Contest(task).populations.values())

    def stages(self, task: Task) -> Sequence[Stage]:
        contest = Contest(task)
        others = {
            Method.COORDINATES: Coordinates(rounds=COORDINATE_ROUNDS),
            Method.DESCENT: descents.suited_to(task),
            Method.SAMPLE: Sample(),
            Method.AVERAGING: Averaging(),
            Method.DECISION: Decision(),
        }
        return [others.get(method, BriefedEpisode(k)) for k, method in enumerate(contest.methods)]

    def memory(self, task: Task) -> standings.Standings:
        return standings.layout(task, len(Contest(task).contenders))

    def repeats(self, task: Task) -> bool:
        return True

    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        return giving_up.gives_up(Contest(task), method, state, earlier)

    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        return attempts.after_a_population(Contest(task), ending, outcome)

    def brief(self, task: Task, outcome: Outcome) -> Brief:
        return outcome.memory.brief

    def target(self, task: Task, outcome: Outcome) -> Array:
        return attempts.target(task, outcome)

    def after_excursion(
        self, task: Task, outcome: Outcome, found: Found, descends: Array
    ) -> Outcome:
        return attempts.handed_in(Contest(task), outcome, found, descends)

    def review(self, task: Task, outcome: Outcome) -> Review:
        return Review(has_met_noise=outcome.memory.is_noisy)
