"""A policy of another kind than ours, written in this one file."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same, rastrigin, rows_of

import jaxde
from jaxde.algorithms import pytree
from jaxde.algorithms.competitive import Competitive
from jaxde.algorithms.core.hooks import Needs
from jaxde.options import POLICIES
from jaxde.outcome import DONE
from jaxde.run.episode import Episode
from jaxde.run.task import Policy

BOX = [(-5, 5)] * 2


@dataclasses.dataclass(frozen=True)
class Alternation(Policy):
    """Five generations of 20 members, then five of 8, three times over."""

    goes_back = True

    def methods(self, task):
        return [task.algorithm, jaxde.algorithms.jade(population=8)]

    def stages(self, task):
        return [Episode(0), Episode(1)]

    def memory(self, task):
        return {"rounds": jax.ShapeDtypeStruct((), np.int32)}

    def repeats(self, task):
        return True

    def gives_up(self, task, method, state, earlier):
        return state.generation == 5

    def after_episode(self, task, ending, outcome):
        rounds = outcome.memory["rounds"] + outcome.stage
        stage = jnp.where(rounds < 3, 1 - outcome.stage, DONE).astype(jnp.int32)
        return outcome.replace(stage=stage, memory={"rounds": rounds})


@pytree
class Alternating(Competitive):
    def needs(self):
        return Needs(policy="alternation")


@pytest.mark.long
def test_a_policy_can_go_back_and_forth_between_methods(tmp_path, x64, monkeypatch):
    monkeypatch.setitem(POLICIES, "alternation", Alternation())
    algorithm = Alternating(**vars(jaxde.algorithms.der()))
    options = {"algorithm": algorithm, "runs": 6, "batch_size": 4}
    result = jaxde.minimize(rastrigin, BOX, checkpoint=tmp_path, **options)
    assert result.episodes.tolist() == [6] * 6
    assert result.nfev.tolist() == [3 * 5 * (20 + 8)] * 6
    assert_same(jaxde.minimize(rastrigin, BOX, checkpoint=tmp_path, **options), result)
    assert_same(
        jaxde.solve(rastrigin, BOX, jaxde.run_key(0, 4), algorithm=algorithm), rows_of(result, 4)
    )
