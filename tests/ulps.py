"""Measures a function against mpmath."""

import mpmath as mp
import numpy as np

SAMPLES = 1500


def anywhere(rng, dtype, largest=None):
    """Ordinary magnitudes, the whole exponent range, and the neighbourhood of one."""
    info = np.finfo(dtype)
    top = np.log2(largest or float(info.max))
    sizes = [
        rng.uniform(0, 2, SAMPLES),
        rng.uniform(0, 40, SAMPLES // 2),
        2 ** rng.uniform(info.minexp + 1, top, SAMPLES // 2),
        2 ** rng.uniform(-8, min(top, 60), SAMPLES // 2),
        1 + rng.normal(size=SAMPLES // 4) * 1e-4,
    ]
    x = np.concatenate(sizes)
    return (x * rng.choice([-1, 1], x.size)).astype(dtype)


def worst_ulps(got, reference, dtype, *arguments, floor=0):
    """The largest error in ulps, beyond what one ulp in each argument would cause.

    The ulp of a value below `floor` is that of `floor`.
    """
    info, worst = np.finfo(dtype), 0
    with mp.workprec(140):
        for value, *point in zip(np.asarray(got), *arguments, strict=True):
            exact = [mp.mpf(float(a)) for a in point]
            true = reference(*exact)
            if not 2 * float(info.tiny) < abs(true) < float(info.max) / 2:
                continue
            ulp, error = float(np.spacing(dtype(max(abs(true), floor)))), abs(float(value) - true)
            for i, a in enumerate(point):
                if error > ulp:
                    steps = np.array([-1, -0.5, 0.5, 1]) * float(np.spacing(abs(a)))
                    moved = [reference(*exact[:i], exact[i] + s, *exact[i + 1 :]) for s in steps]
                    error -= max(abs(other - true) for other in moved)
            assert np.isfinite(value)
            worst = max(worst, error / ulp)
    return float(worst)
