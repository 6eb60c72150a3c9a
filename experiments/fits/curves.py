"""Simulated data sets for the experiments on fits. A model takes `numpy` or `jax.numpy` last."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

DOSE = np.repeat([0.1, 0.2, 0.5, 1, 1.5, 2, 3, 5, 8, 15], 3)
RESPONSE = np.ravel(
    [
        [0.9, -1.1, 0.2, -0.1, -0.1, 0.0, -0.2, 0.6, 0.3, 3.9, 2.5, 2.2, 4.0, 3.8, 3.6],
        [5.3, 5.7, 5.4, 7.8, 7.3, 7.4, 9.5, 9.1, 8.6, 9.4, 9.8, 10.4, 9.7, 9.7, 10.3],
    ]
)


class Curves(NamedTuple):
    model: Callable[..., Any]
    bounds: list[tuple[float, float]]
    x: np.ndarray  # for each run, or for all
    y: np.ndarray
    truth: np.ndarray
    start: np.ndarray  # a good one, for all runs

    @property
    def data(self) -> dict[str, np.ndarray]:
        return {"run_xdata" if self.x.ndim > 1 else "xdata": self.x, "run_ydata": self.y}

    def x_of(self, run: int) -> np.ndarray:
        return self.x[run] if self.x.ndim > 1 else self.x

    def squares(self, p: np.ndarray) -> np.ndarray:
        """At a point for each run."""
        return np.sum((self.model(p.T[..., None], self.x, np) - self.y) ** 2, 1)


def hill(p: Any, dose: Any, xp: Any = jnp) -> Any:
    return p[0] / (1 + (p[1] / dose) ** p[2])


def falling(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2]


def bell(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)


def bell_on_a_floor(p: Any, t: Any, xp: Any = jnp) -> Any:
    return bell(p, t, xp) + p[3]


def wave(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.sin(p[1] * t + p[2])


def bells(p: Any, t: Any, xp: Any = jnp) -> Any:
    return bell(p[:3], t, xp) + bell(p[3:6], t, xp) + bell(p[6:], t, xp)


def _simulated(
    model: Any, bounds: Any, x: np.ndarray, ranges: Any, noise: float, runs: int, seed: int
) -> Curves:
    rng, (low, high) = np.random.default_rng(seed), np.transpose(ranges)
    truth = rng.uniform(low, high, (runs, len(low)))
    y = model(truth.T[..., None], x, np) + rng.normal(0, noise, (runs, len(x)))
    return Curves(model, bounds, x, y, truth, (low + high) / 2)


def bootstrap(runs: int, seed: int = 0) -> Curves:
    picks, near = np.random.default_rng(seed).integers(30, size=(runs, 30)), np.array([10.0, 2, 2])
    box = [(0, 30), (0.01, 20), (0.2, 6)]
    truth = np.tile([10.18, 1.829, 2.05], (runs, 1))  # the fit of all 30, from which they are drawn
    return Curves(hill, box, DOSE[picks], RESPONSE[picks], truth, near)


def decay(runs: int, seed: int = 0, points: int = 40) -> Curves:
    box, ranges = [(0, 20), (0, 10), (-5, 5)], [(3, 7), (0.8, 2), (0, 2)]
    return _simulated(falling, box, np.linspace(0, 4, points), ranges, 0.1, runs, seed)


def peak(runs: int, seed: int = 0) -> Curves:
    box, ranges = [(0, 20), (-5, 5), (0.1, 5), (-5, 5)], [(3, 7), (-1, 1), (0.6, 1.2), (0, 2)]
    return _simulated(bell_on_a_floor, box, np.linspace(-5, 5, 50), ranges, 0.2, runs, seed)


def sine(runs: int, seed: int = 0) -> Curves:
    box, ranges = [(0, 5), (0.1, 15), (-np.pi, np.pi)], [(0.8, 3), (0.5, 14), (-3, 3)]
    return _simulated(wave, box, np.linspace(0, 10, 64), ranges, 0.3, runs, seed)


def three_peaks(runs: int, seed: int = 0) -> Curves:
    box = [(0, 10), (0, 10), (0.1, 3)] * 3
    ranges = [
        each for centre in (3, 5, 7) for each in ((1, 5), (centre - 0.7, centre + 0.7), (0.4, 1))
    ]
    return _simulated(bells, box, np.linspace(0, 10, 80), ranges, 0.05, runs, seed)
