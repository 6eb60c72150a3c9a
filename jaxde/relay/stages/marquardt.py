"""Levenberg and Marquardt's descent on residuals r with the Jacobian J, within the box.

A step p minimises |r + J p|² + λ |d p|². The scale d follows the lengths of J's columns (Moré
1978), so the variables' units do not matter. A step is cut off at the bounds, and a variable that
leans on one is held there. Each trial is evaluated with its Jacobian. The descent ends when:

- it has settled, since the gain that is left would be lost in rounding;
- it is stuck, as at a kink or where the residuals turn NaN;
- it lags hopelessly behind the leader, or has arrived there (`Rival.outdoes`);
- its start has no finite value, or shows undeclared noise;
- it reaches the target, or its next step does not fit its allowance (`excursion.py`).
"""

import dataclasses
import os
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.gram_schmidt import orthogonalised
from jaxde.numerics.trees import choose
from jaxde.objectives.objective import Measured
from jaxde.operators.repair import clip
from jaxde.relay.stages.excursion import Excursion, Setting
from jaxde.relay.standings import Found
from jaxde.search import differences
from jaxde.search.task import Task
from jaxde.space.space import Space


def _E(n, d):
    return float(os.environ.get(n, d))


_FIRST_DAMPING = _E("L0", 1e-2)
_LEAST_DAMPING = {"float64": 1e-24, "float32": 1e-10}  # so that a singular J gives no wild step
_FASTEST_EASING = _E("EASE", 0.1)  # of λ, after a step that gains what it should
_SCALE_MEMORY = _E(
    "MEM", 0.5
)  # d keeps this share, so that a column that fades is not let loose at once
_ACROSS_THE_BOX = _E("BOX", 1)  # in d, such a step weighs at least so many times the residuals
_FIRST_CUT, _CUT_GROWTH = (
    _E("CUT", 1),
    _E("GROW", 3),
)  # a failed step is shortened about twice, and then ever more
_HIDDEN_BY_ROUNDING = 1e3  # a gain of so many rounding errors may fail to show
_STEP = {"float64": 1.5e-8, "float32": 3e-4}  # of a difference, relative
_MOST_FAILURES = 30  # in a row


class _Descent(NamedTuple):
    x: Array
    value: Array  # inf before the first step
    columns: Array  # of J, and then r, as `Linearised` has them
    scale: Array  # d
    damping: Array  # λ
    trial: Array
    sizes: Array  # of the variables, for their differences
    expected: Array  # the trial's gain, by the linear model
    stiffness: Array  # |J p|² / |d p|² along its step
    failures: Array  # since the last move
    gain: Array  # the largest of the recent ones
    rounding: Array  # of the value
    has_ended: Array  # by itself, and not for lack of hope or budget
    is_settled: Array
    noise: Array


@dataclasses.dataclass(frozen=True)
class Marquardt(Excursion):
    is_exact: bool  # JAX gives the Jacobian. Otherwise D more points do.

    linearises: ClassVar[bool] = True

    def rows(self, task: Task) -> int:
        return task.space.dim + 1

    def start(self, setting: Setting) -> _Descent:
        space, x = setting.space, setting.brief.x
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        return _Descent(
            x=x,
            value=zero + jnp.inf,
            columns=jnp.zeros((len(x) + 1, len(x) + 1), x.dtype),
            scale=jnp.zeros_like(x),
            damping=zero + _FIRST_DAMPING,
            trial=x,
            sizes=jnp.where(x == 0, differences.usual_size(space), 0),
            expected=zero,
            stiffness=zero,
            failures=jnp.int32(0),
            gain=zero,
            rounding=zero,
            has_ended=no,
            is_settled=no,
            noise=zero,
        )

    def points(self, setting: Setting, own: _Descent, nfev: Array) -> tuple[Array, Array]:
        if self.is_exact:
            return own.trial[None], jnp.ones(1, bool)
        return differences.stencil(own.trial, _neighbours(setting.space, own))

    def learn(
        self, setting: Setting, own: _Descent, points: Array, live: Array, seen: Measured
    ) -> tuple[_Descent, Array]:
        space, brief, value = setting.space, setting.brief, seen.fitness.value[0]
        columns, is_start, moves = seen.linearised.columns, own.value == jnp.inf, value < own.value
        if not self.is_exact:
            spans = jnp.append(_neighbours(space, own) - own.trial, 1)[:, None]
            columns = jnp.where(spans != 0, columns / spans, 0)
        x, value, columns = choose(moves, (own.trial, value, columns), own[:3])
        gain = jnp.where(is_start, 0, own.value - value)

        slopes = jnp.where(space.held, 0, _lengths(columns[:-1]))
        misfit, model = jnp.sqrt(value), (slopes * abs(x)).max()
        scale = jnp.maximum(slopes, jnp.where(moves, _SCALE_MEMORY, 1) * own.scale)
        scale = jnp.maximum(scale, _ACROSS_THE_BOX * misfit / space.widths)
        eps = float(jnp.finfo(x.dtype).eps)
        blur = eps * model  # of the residuals
        resolution, rounding = eps * value + blur**2, eps * value + blur * (misfit + blur)
        # What the damping keeps a step from gaining says nothing of what is left.
        was_free = own.damping <= own.stiffness
        is_hidden = ~moves & was_free & (own.expected <= _HIDDEN_BY_ROUNDING * rounding)

        damping = jnp.where(is_start, own.damping, _next_damping(own, gain, moves, rounding))
        trial, expected, stiffness = _step(space, x, columns, scale, damping)
        is_spent = (abs(expected) <= resolution) | (trial == x).all()
        is_free = ~(damping > stiffness) | (damping <= _LEAST_DAMPING[x.dtype.name])
        failures = jnp.where(moves, 0, own.failures + 1)
        is_settled = (is_spent & is_free & (value < jnp.inf)) | (is_hidden & ~is_start)
        has_ended = is_settled | (is_spent & ~moves) | (failures > _MOST_FAILURES)

        pace = jnp.where(moves, jnp.maximum(own.gain / 2, gain), own.gain)
        is_outdone = moves & ~is_start & brief.rival.outdoes(space, x, value, pace)
        noise = jnp.where(is_start, abs(value - brief.value), own.noise)
        reach = jnp.minimum(space.widths, jnp.maximum(abs(x), 1))
        after = _Descent(
            x=x,
            value=value,
            columns=columns,
            scale=scale,
            damping=damping,
            trial=trial,
            sizes=own.sizes if self.is_exact else clip(_felt(misfit, model, slopes), 0, reach),
            expected=expected,
            stiffness=stiffness,
            failures=failures,
            gain=pace,
            rounding=rounding,
            has_ended=has_ended,
            is_settled=is_settled,
            noise=noise,
        )
        return after, (value < jnp.inf) & ~has_ended & ~is_outdone & ~(noise > brief.most_noise)

    def conclude(self, own: _Descent, best: Found) -> Found:
        doubt = _HIDDEN_BY_ROUNDING * own.rounding
        return best._replace(
            tolerance=jnp.where(own.has_ended & (doubt < jnp.inf), doubt, 0),
            is_settled=own.is_settled,
            noise=own.noise,
        )


def _lengths(vectors: Array) -> Array:
    """Within a factor of √D, which is enough here, and needs no square that could overflow."""
    return abs(vectors).max(1)


def _felt(misfit: Array, model: Array, slopes: Array) -> Array:
    """The change in each variable that alters the residuals by as much as they are known to be."""
    return jnp.where(slopes > 0, jnp.maximum(misfit, model / 100) / slopes, jnp.inf)


def _neighbours(space: Space, own: _Descent) -> Array:
    x = own.trial
    size = jnp.maximum(jnp.minimum(abs(x), space.widths), own.sizes)
    return differences.one_sided(
        space, x, differences.within_reason(space, x, _STEP[x.dtype.name] * size)
    )


def _next_damping(own: _Descent, gain: Array, moves: Array, rounding: Array) -> Array:
    """After a move, it follows the share of the expected gain that came true (Nielsen 1999)."""
    share = jnp.where(own.expected > rounding, gain / own.expected, 1)
    eased = own.damping * clip(1 - (2 * share - 1) ** 3, _FASTEST_EASING, 2)
    cut = jnp.where(own.failures > 0, _CUT_GROWTH, _FIRST_CUT).astype(gain.dtype)
    raised = own.damping + cut * (own.damping + own.stiffness)
    return jnp.maximum(jnp.where(moves, eased, raised), _LEAST_DAMPING[gain.dtype.name])


def _step(
    space: Space, x: Array, columns: Array, scale: Array, damping: Array
) -> tuple[Array, Array, Array]:
    """The trial, the gain that is expected of it, and the stiffness along the way."""
    dim, r = len(x), columns[-1]
    inverse = jnp.where(scale > 0, 1 / scale, 0)
    J = columns[:-1] * inverse[:, None]
    gradient = (J * r).sum(1)
    leans = ((x <= space.low) & (gradient > 0)) | ((x >= space.high) & (gradient < 0))
    J = jnp.where((space.held | leans)[:, None], 0, J)

    # What is left of (r, 0) beside the columns of (J, √λ) is (r + J p, √λ p).
    root = jnp.sqrt(damping)
    lower = root * jnp.eye(dim + 1, dim, dtype=x.dtype)
    stacked = jnp.concatenate([jnp.concatenate([J, r[None]]), lower], 1)
    p = orthogonalised(stacked, lambda terms: terms.sum(1))[0][-1, dim + 1 :] / root
    trial = clip(x + p * inverse, space.low, space.high)

    p = (trial - x) * scale
    change = (J * p[:, None]).sum(0)
    square = (change**2).sum()
    return trial, -2 * (gradient * p).sum() - square, jnp.nan_to_num(square / (p**2).sum())
