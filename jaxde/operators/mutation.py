"""Mutation. Every kind is one row of a table, so competing kinds share one kernel."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import Number
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.arithmetic import mul
from jaxde.numerics.hints import already_portable, flush
from jaxde.operators.donors import by_choice, distinct, members_at, pick_pbest, rows
from jaxde.operators.draws import Draws

MUTATIONS = {
    # base, a, b[, c, d] in  v = base + F ((a - b) + (c - d))
    "rand/1": ("r1", "r2", "r3"),
    "rand/2": ("r1", "r2", "r3", "r4", "r5"),
    "best/1": ("best", "r1", "r2"),
    "best/2": ("best", "r1", "r2", "r3", "r4"),
    "target-to-best/1": ("target", "best", "target", "r1", "r2"),
    "rand-to-best/1": ("r1", "best", "r1", "r2", "r3"),
    "randrl/1": ("winner", "first_other", "second_other"),
    "target-to-pbest/1": ("target", "pbest", "target", "r1", "r2"),
}


def donors_needed(mutation: str) -> int:
    roles = MUTATIONS[mutation]
    return 3 if "winner" in roles else max(int(role[1]) for role in roles if role[0] == "r")


def mutation_members(
    mutations: Sequence[str], choice: Array, fitness: Fitness, best: Array, p: Number, draws: Draws
) -> list[Array]:
    """The members in each role of `mutations[choice]`, for every target."""
    size, needed = len(choice), {role for name in mutations for role in MUTATIONS[name]}
    target = jnp.arange(size, dtype=jnp.int32)
    random = distinct(draws.words(max(map(donors_needed, mutations)), size), size, [target])
    members = {"target": target, "best": jnp.full(size, best)}
    members |= {f"r{k + 1}": index for k, index in enumerate(random)}
    if "pbest" in needed:
        members["pbest"] = pick_pbest(fitness.order(), p, draws)
    if "winner" in needed:
        members |= _tournament(fitness, *random[:3])
    width = max(len(MUTATIONS[name]) for name in mutations)
    padded = [(*MUTATIONS[name], "r1", "r1") for name in mutations]  # r1 - r1 adds nothing
    return [by_choice(choice, [members[roles[k]] for roles in padded]) for k in range(width)]


def _tournament(fitness: Fitness, a: Array, b: Array, c: Array) -> dict[str, Array]:
    leader = jnp.where(rows(fitness, b).beats(rows(fitness, a)), b, a)
    winner = jnp.where(rows(fitness, c).beats(rows(fitness, leader)), c, leader)
    return {
        "winner": winner,
        "first_other": jnp.where(winner == a, b, a),
        "second_other": jnp.where(winner == c, b, c),
    }


@already_portable
def mutate(x: Array, members: Sequence[Array] | Array, F: Array) -> tuple[Array, Array]:
    """The mutants, and their scaled differences. F broadcasts against the population."""
    base, a, b, *more = (rows(x, index) for index in members)
    difference = flush(a - b)
    if more:
        difference = flush(difference + flush(more[0] - more[1]))
    step = mul(F, difference)
    return flush(base + step), step


def toward_pbest(x: Array, pbest: Array, pull: Array, F: Array, pair: tuple[Array, Array]) -> Array:
    """The step of target-to-pbest/1: pull (x_pbest - x) + F (x_r1 - z_r2)."""
    x_r1, z_r2 = pair
    return pull[:, None] * (members_at(x, pbest) - x) + F[:, None] * (x_r1 - z_r2)
