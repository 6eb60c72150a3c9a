"""Each way in which the rewrite differs from JAX on a CPU by more than rounding.

test_edges.py holds the rewrite to this table, and docs/coverage.md is made from it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Seen(NamedTuple):
    """One result of a case, from the rewrite and from JAX."""

    case: str
    operands: list[np.ndarray]
    ours: np.ndarray
    theirs: np.ndarray
    is_close: np.ndarray  # if the signs of zeros are ignored

    def given(self, test):
        """Where a number in that row of an operand passes the test. Complex ones go by parts."""
        floats = [x for x in self.operands if x.dtype.kind in "fc"]
        found = [test(x.real) | (test(x.imag) & (x.dtype.kind == "c")) for x in floats]
        if not self.ours.ndim or self.ours.shape[:1] != self.operands[0].shape[:1]:
            return np.any(found)
        in_row = np.any([mask.reshape(len(mask), -1).any(1) for mask in found], 0)
        return in_row.reshape(-1, *[1] * (self.ours.ndim - 1))

    @property
    def is_complex(self):
        return self.operands[0].dtype.kind == "c"

    @property
    def has_no_number(self):
        return self.given(lambda x: ~np.isfinite(x))


class Difference(NamedTuple):
    where: str
    what: str
    cases: str  # the names in edge_cases.py that show it
    excuses: Callable[[Seen], np.ndarray]


def _smallest(s):
    tiny = np.finfo(s.ours.dtype).tiny if s.ours.dtype.kind == "f" else 0
    return (s.ours == 0) & (abs(s.theirs) <= tiny) | s.given(lambda x: abs(x) == tiny) & (tiny > 0)


def _huge(x):
    return np.isfinite(x) & (abs(x) > 1 / np.finfo(x.dtype).eps)


def _minute(x):
    return (x != 0) & (abs(x) < np.finfo(x.dtype).eps)


def _plus_zero(x):
    return (x == 0) & ~np.signbit(x)


def _near_one(x):
    return abs(x - 1) < 1e-6


def _far_out(x):
    return (x < -10) | (x > 1e20)


def _neither_finite(s):
    return ~np.isfinite(s.ours) & ~np.isfinite(s.theirs)


def _overflowed_in_jax(s):
    has_vanished = (s.theirs == 0) & (s.ours != 0)
    return np.isfinite(s.ours) & (~np.isfinite(s.theirs) | has_vanished | s.given(_minute))


_SOLVERS = """cholesky lu qr geqrf householder_product ormqr triangular_solve fft fft/real
fft/to_real"""

# A difference counts for the first row that excuses it.
DIFFERENCES = [
    Difference(
        "Subnormals",
        "They count as zero. So does a product or quotient that is the smallest normal number.",
        """atan atan2 tan tanh mul mul/constant mul/one mul/out_dtype div div/constant pow pow/whole
        nextafter bitcast_convert_type custom_linear_solve""",
        _smallest,
    ),
    Difference(
        "The sign of a NaN",
        "A NaN has none. That shows in its bits, in `copysign` and in a total order.",
        "eq_to le_to lt_to bitcast_convert_type",
        lambda s: s.given(lambda x: np.isnan(x) & np.signbit(x)),
    ),
    Difference(
        "Huge angles",
        "The error of `sin`, `cos`, `tan` and the complex functions is that of one ulp in the "
        "angle. Where floats are a radian apart, no digit is right.",
        "sin cos tan sinh cosh tanh exp exp2 expm1 logistic pow pow/constant",
        lambda s: s.given(_huge) & (s.is_complex or s.case in ("sin", "cos", "tan")),
    ),
    Difference(
        "Overflow midway",
        "Sums and products of many terms go in another order, so other partial results can leave "
        "the range. `cumprod` of 1e-200, 1e200, 1e200 ends in inf, and in JAX in 1e200. Add "
        "logarithms instead.",
        "cumsum/extreme cumprod/extreme reduce_sum/extreme reduce_prod/extreme",
        lambda s: s.given(_huge),
    ),
    Difference(
        "A kernel that holds inf or NaN",
        "A convolution multiplies it by the zeros of the padding, which gives NaN at the edges. "
        "JAX does that only in some float32 calls.",
        "conv_general_dilated/padded",
        lambda s: s._replace(operands=s.operands[1:]).has_no_number & np.isnan(s.ours),
    ),
    Difference(
        "Ties in a sort with `stable=False`",
        "They keep their order. JAX's order for them depends on the device.",
        "sort/unstable",
        lambda s: s.ours == np.argsort(s.operands[0], kind="stable"),
    ),
    Difference(
        "`max` and `min` over a large array",
        "A NaN always wins, and 0 is above −0. JAX can miss the NaN, and take either zero.",
        "reduce_max/long reduce_min/long",
        lambda s: np.isnan(s.ours) & s.given(np.isnan) | s.is_close & s.given(_plus_zero),
    ),
    Difference(
        "The derivative of a window's maximum or minimum",
        "Where the window holds NaN or an infinity, it can go to another element, or to none. "
        "A zero can have the other sign.",
        "select_and_gather_add select_and_scatter_add",
        lambda s: s._replace(operands=s.operands[:1]).has_no_number | s.is_close,
    ),
    Difference(
        "A dot algorithm as `precision`",
        "It is ignored. The operands are not rounded to a shorter type first.",
        "dot_general/algorithm",
        lambda s: abs(s.ours - s.theirs) < 0.02,
    ),
    Difference(
        "Factorisations, solves and FFTs of inf or NaN, and singular systems",
        "Other entries of the result can be inf or NaN, and LU can take other pivots.",
        _SOLVERS,
        lambda s: s.has_no_number | _neither_finite(s),
    ),
    Difference(
        "Zeros from factorisations, solves and FFTs",
        "They can have the other sign.",
        _SOLVERS,
        lambda s: s.is_close,
    ),
    Difference(
        "Complex powers, `prod`, `cumprod` and convolutions",
        "A zero part can have the other sign.",
        "pow pow/constant integer_pow reduce_prod cumprod conv_general_dilated",
        lambda s: s.is_complex & s.is_close,
    ),
    Difference(
        "A complex number times 1, or divided by a constant",
        "A zero part has the sign that JAX gives without `jit`. With `jit`, JAX takes a short cut.",
        "mul/one div/constant",
        lambda s: s.is_complex & s.is_close,
    ),
    Difference(
        "A constant complex array with a part that is all zeros, as `jnp.ones(3, complex)`",
        "Adding that part leaves a −0 as it is. With a real array or a scalar, the sum is 0.",
        "add/filled",
        lambda s: s.is_close,
    ),
    Difference(
        "Complex numbers that underflow",
        "A part that underflows to zero can have the other sign.",
        "square mul mul/out_dtype div rsqrt integer_pow/negative",
        lambda s: s.is_complex & s.is_close & (s.given(_minute) | s.given(_huge)),
    ),
    Difference(
        "Complex results that are not finite",
        "They are not finite in JAX either, but the parts can differ, as in inf + NaN j for "
        "NaN + NaN j.",
        """sqrt square mul mul/one mul/constant mul/out_dtype div div/constant integer_pow
        integer_pow/negative pow pow/constant pow/whole reduce_prod cumprod conv_general_dilated
        logistic""",
        lambda s: s.is_complex & _neither_finite(s),
    ),
    Difference(
        "Complex operands that are not finite",
        "A zero part of the result can have the other sign.",
        "logistic rsqrt integer_pow/negative",
        lambda s: s.is_complex & s.has_no_number & s.is_close,
    ),
    Difference(
        "Complex powers, `rsqrt`, `tan` and `tanh` of such operands",
        "They can be NaN where JAX gives a limit.",
        "pow pow/constant pow/whole rsqrt tan tanh",
        lambda s: s.is_complex & s.has_no_number & np.isnan(s.ours),
    ),
    Difference(
        "Complex `sin`, `cos`, `sinh`, `log1p`, powers and quotients near the ends of the range",
        "JAX overflows or underflows midway, and the rewrite gives the number. It also gives 0 for "
        "0 to any power with a positive real part, where JAX can give NaN.",
        "sin cos sinh log1p pow div",
        lambda s: s.is_complex & _overflowed_in_jax(s),
    ),
    Difference(
        "`gammaln` near 1, and `polygamma(1, x)` for x below −10 or huge",
        "JAX loses its digits there, and the rewrite does not.",
        "lgamma polygamma",
        lambda s: np.isfinite(s.ours) & s.given(_near_one if s.case == "lgamma" else _far_out),
    ),
]
