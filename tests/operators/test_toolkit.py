"""The public operators, and the errors that the author of an algorithm meets."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl

import jaxde
from jaxde import operators as op
from jaxde.algorithms import Algorithm, Proposal, pytree, static
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.jaxprs import equations
from jaxde.numerics.words import threefry

pytestmark = pytest.mark.quick

N = 6000


def draws(dtype="float32"):
    return op.Draws(np.array([1, 2], np.uint32), 3, 1, dtype)


def shares(indices, count):
    return np.bincount(np.ravel(indices), minlength=count) / np.size(indices)


def test_pooled_words_are_threefry_of_their_index_and_are_made_in_one_loop():
    def hook(key):
        source = op.Draws(key, 3, 1, "float32")
        return jnp.concatenate([source.words(5), source.words(2, 3).ravel(), source.words(1)])

    keys = np.array([[1, 2], [3, 4]], np.uint32)
    index, generation = np.arange(12, dtype=np.uint32) + 2**29, np.full(12, 3, np.uint32)
    expected = [threefry(key[:, None], index, generation)[0] for key in keys]
    np.testing.assert_array_equal(jax.vmap(hook)(keys), expected)
    pooled = rewritten(lambda keys: jax.vmap(hook)(keys))
    np.testing.assert_array_equal(pooled(keys), expected)
    steps = equations(jax.make_jaxpr(pooled)(keys), into_portable=True)
    assert sum("threefry" in step.params.get("name", "") for step in steps) == 1


def test_donors_differ_from_each_other_and_from_the_target():
    everyone = np.vstack([op.pick_donors(4, 5, draws()), np.arange(5)])
    np.testing.assert_array_equal(np.sort(everyone, 0).T, [np.arange(5)] * 5)


def test_pbest_is_uniform_among_the_best_of_each_members_own_share():
    order, p = np.arange(N)[::-1], np.tile([0, 4 / N], N // 2)
    ranks = N - 1 - np.asarray(op.pick_pbest(order, p, draws()))
    assert shares(ranks[::2], 4) == pytest.approx([0.5, 0.5, 0, 0], abs=0.03)
    assert shares(ranks[1::2], 4) == pytest.approx([0.25] * 4, abs=0.03)


@pytest.mark.parametrize("weights", [[1, 0, 3], [0.1, 0, 0.3]])
def test_the_roulette_follows_its_weights(weights):
    picked = op.pick_by_weight(jnp.array(weights), N, draws())
    assert shares(picked, 3) == pytest.approx([0.25, 0, 0.75], abs=0.02)


@pytest.mark.parametrize(
    "crossover, expected",
    [
        (op.binomial_crossover, lambda CR: 1 + 7 * CR),
        (op.exponential_crossover, lambda CR: (1 - CR**8) / (1 - CR)),
    ],
)
def test_a_crossover_takes_as_many_coordinates_as_theory_says(crossover, expected):
    x, rates = jnp.zeros((N, 8)), np.tile([0.2, 0.7], N // 2)
    taken = np.asarray(crossover(x, x + 1, rates, draws())).sum(1).reshape(-1, 2).mean(0)
    assert taken == pytest.approx(expected(rates[:2]), rel=0.04)
    with pytest.raises(ValueError, match="one CR or N of them"):
        crossover(x, x, rates[:, None], draws())


def test_the_far_end_of_a_pair_is_uniform_over_the_others_and_the_archive():
    x = jnp.arange(3.0)[:, None]
    archive = op.Archive.empty(5, x).add(x + 3, jnp.array([True, True, False]), draws())

    def pair(generation):
        return archive.pick_pair(x, op.Draws(jaxde.run_key(0, 0), generation, 1, "float32"))

    near, far = np.asarray(jax.vmap(pair)(jnp.arange(N)), int)[:, :, 0, 0]
    assert shares(near, 3) == pytest.approx([0, 0.5, 0.5], abs=0.02)
    assert shares(far[near == 1], 5) == pytest.approx([0, 0, 1 / 3, 1 / 3, 1 / 3], abs=0.03)


@pytest.mark.optimised
def test_the_toolkit_keeps_its_seeded_bits(x64):
    """The tests above and in test_operators.py show that these values are right."""

    def everything(x):
        source, space = draws("float64"), op.Space.of([(0, 1)] * 3, "float64")
        F, CR = op.draw_F(x[:, 0], source), op.draw_CR(x[:, 1], source)
        archive = op.Archive.empty(4, x).add(x, F > 0.3, source)
        return [
            op.pick_donors(3, 9, source),
            op.pick_pbest(op.Fitness(value=F).order(), 0.4, source),
            op.pick_by_weight(F, 9, source),
            op.binomial_crossover(x, x + 1, CR, source),
            op.exponential_crossover(x, x + 1, CR, source),
            op.repair_bounds(3 * x, x, space, source, method="redraw"),
            op.lehmer_mean(F, op.gain_weights(CR, CR > 0)),
            *archive.pick_pair(x, source),
        ]

    values = jax.jit(rewritten(everything))(np.arange(27).reshape(9, 3) / 27)
    flat = np.concatenate([np.ravel(value) for value in values]).astype("<f8")
    assert hashlib.sha256(flat.tobytes()).hexdigest()[:16] == "df40dafaa08ab8e7"


@pytest.mark.parametrize(
    "hooks, words",
    [
        ({}, "must define propose"),
        ({"propose": lambda _, state, draws: state.x}, r"return Proposal\(trial, memory\)"),
        ({"propose": lambda _, state, draws: Proposal(state.x[1:], None)}, r"shape \(20, 2\)"),
        ({"propose": lambda _, state, draws: Proposal(state.x, 0.5)}, "memory that start returned"),
        ({"propose": lambda _, state, draws: op.pick_donors(20, 20, draws)}, "at least 21"),
        ({"propose": lambda _, state, draws: op.pick_donors(3, state.size, draws)}, "among="),
        (
            {
                "propose": lambda _, state, draws: Proposal(state.x, None),
                "adapt": lambda _, state, *__: state.replace(x=state.x[1:]),
            },
            r"state\.shrunk",
        ),
        (
            {"propose": lambda _, state, draws: Proposal(state.x, None), "adapt": lambda *_: 0.5},
            r"adapt of custom must return state\.replace",
        ),
    ],
)
def test_a_mistake_in_a_hook_is_named(hooks, words):
    algorithm = pytree(type("Mistaken", (Algorithm,), hooks))()
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=words):
        jaxde.minimize(bowl, BOX, algorithm=algorithm)


@pytest.mark.long
def test_two_variants_with_like_fields_are_never_taken_for_each_other():
    variants = [pytree(type("Variant", (Algorithm,), {}))() for _ in range(300)]
    assert jax.tree.structure(variants[0]) != jax.tree.structure(variants[1])
    same = jax.jit(lambda variant: variant)
    assert all(type(same(variant)) is type(variant) for variant in variants)


@pytree
class Shrinking(Algorithm):
    """It halves its population at once, and notes the highest row that was ever a donor."""

    period: int = static(1)

    def start(self, state, draws):
        return jnp.zeros((), int)  # wider than the operators' integers

    def propose(self, state, draws):
        donors = op.pick_donors(3, len(state.x), draws, among=state.size)
        pbest = op.pick_pbest(state.fitness.order(), 1, draws, among=state.size)
        return Proposal(state.x[donors[0]], jnp.maximum(donors.max(), pbest.max()))

    def adapt(self, state, selection, draws):
        return state.shrunk(10)

    def parameters(self, state):
        return jnp.where(state.fitness[0].value == state.best_fun, state.memory, -1)


def test_removed_members_are_neither_donors_nor_evaluated_and_a_short_record_is_named():
    with pytest.warns(UserWarning, match="'parameters' ends before generation 18.*most_gen"):
        options = {"record": "parameters", "max_evals": 200, "ftol": 0}
        result = jaxde.minimize(bowl, BOX, algorithm=Shrinking(), **options)
    assert (result.nit, result.nfev) == (18, 200)
    assert result.record["parameters"][1:].tolist() == [9] * 9
    with pytest.raises(ValueError, match=r"period of custom is static\(\)"):
        jaxde.minimize(bowl, BOX, algorithm=Shrinking(period=np.array([1, 2])))
