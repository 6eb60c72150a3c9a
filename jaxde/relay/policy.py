"""The rules and the stages of `relay`, as the policy that the rest of jaxde asks."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from jax import Array

from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import Outcome
from jaxde.core.state import State
from jaxde.relay import attempts, giving_up, standings
from jaxde.relay.contest import Contest
from jaxde.relay.recipe import Method, Recipe
from jaxde.relay.stages import descents
from jaxde.relay.stages.averaging import Averaging
from jaxde.relay.stages.coordinates import Coordinates
from jaxde.relay.stages.decision import Decision, Renewal
from jaxde.relay.stages.excursion import Guide
from jaxde.relay.stages.population import BriefedEpisode
from jaxde.relay.stages.sample import Sample
from jaxde.search.task import Ending, Review, Stage, Task


@dataclasses.dataclass(frozen=True)
class Competition(Guide):
    recipe: Recipe

    renewal: ClassVar[Stage] = Renewal()

    def methods(self, task: Task) -> Sequence[Algorithm]:
        return list(Contest(task).populations.values())

    def stages(self, task: Task) -> Sequence[Stage]:
        contest = Contest(task)
        others = {
            Method.COORDINATES: Coordinates(rounds=self.recipe.coordinate_rounds),
            Method.DESCENT: descents.suited_to(task, self.recipe.is_exacting),
            Method.SAMPLE: Sample(),
            Method.AVERAGING: Averaging(),
            Method.DECISION: Decision(),
        }
        return [others.get(method, BriefedEpisode(k)) for k, method in enumerate(contest.methods)]

    def memory(self, task: Task) -> standings.Standings:
        contest = Contest(task)
        return standings.layout(
            task, len(contest.contenders), contest.recipe.is_exacting, contest.is_fit
        )

    def repeats(self, task: Task) -> bool:
        return True

    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        return giving_up.gives_up(Contest(task), method, state, earlier)

    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        return attempts.after_a_population(Contest(task), ending, outcome)

    def brief(self, task: Task, outcome: Outcome) -> standings.Brief:
        return outcome.memory.brief

    def target(self, task: Task, outcome: Outcome) -> Array:
        return attempts.target(task, outcome)

    def after_excursion(
        self, task: Task, outcome: Outcome, found: standings.Found, descends: Array
    ) -> Outcome:
        return attempts.handed_in(Contest(task), outcome, found, descends)

    def review(self, task: Task, outcome: Outcome) -> Review:
        return Review(has_met_noise=outcome.memory.is_noisy)
