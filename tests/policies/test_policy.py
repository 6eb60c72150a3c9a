"""A policy of another kind than ours, written in this one file."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from helpers import assert_same, rastrigin, rows_of

import jaxde
from jaxde.algorithms import pytree
from jaxde.algorithms.competitive import Competitive
from jaxde.core.outcome import DONE
from jaxde.policies import policy_for
from jaxde.search.policy import Policy

BOX = [(-5, 5)] * 2


@dataclasses.dataclass(frozen=True)
class Alternation(Policy):
    """Five generations, then a descent, three times over."""

    goes_back = True

    def methods(self, task):
        return [task.algorithm]

    def polish(self, requested):
        return requested or jaxde.Polish(max_evals=7)

    def memory(self, task):
        return {"descents": jax.ShapeDtypeStruct((), np.int32)}

    def repeats(self, task):
        return True

    def gives_up(self, task, method, state, earlier):
        return state.generation == 5

    def after_episode(self, task, ending, outcome):
        return outcome.replace(stage=jnp.int32(1))

    def after_polish(self, task, outcome):
        descents = outcome.memory["descents"] + 1
        stage = jnp.where(descents < 3, 0, DONE).astype(jnp.int32)
        return outcome.replace(stage=stage, memory={"descents": descents})


@pytree
class Alternating(Competitive):
    pass


policy_for.register(Alternating, lambda _: Alternation())


def test_a_policy_can_go_back_and_forth_between_search_and_descent(tmp_path, x64):
    algorithm = Alternating(**vars(jaxde.algorithms.der()))
    options = {"algorithm": algorithm, "runs": 6, "batch_size": 4}
    result = jaxde.minimize(rastrigin, BOX, checkpoint=tmp_path, **options)
    assert result.episodes.tolist() == [3] * 6
    assert result.nfev.max() == 3 * (5 * 20 + 7)
    assert_same(jaxde.minimize(rastrigin, BOX, checkpoint=tmp_path, **options), result)
    assert_same(
        jaxde.solve(rastrigin, BOX, jaxde.run_key(0, 4), algorithm=algorithm), rows_of(result, 4)
    )
