"""The rewrite against plain JAX, for every covered primitive, on edge values and edge shapes."""

import collections
import contextlib
import functools

import jax
import numpy as np
import pytest
from numerics.differences import DIFFERENCES, Seen
from numerics.edge_cases import CASES
from numerics.edge_values import each, edge_shapes, matrices

import jaxde
from jaxde.numerics.jaxprs import equations, floats_in
from jaxde.numerics.rules import RULES

pytestmark = pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")

DTYPES = ["float32", "float64", "complex64", "int32", "bool"]
ROUNDING = 300  # in eps. A power magnifies the error of a logarithm, in JAX as in the rewrite.
CASES_IN_A_CALL = 25  # XLA is slower both with many small programs and with one huge one
# These have no counterpart in JAX.
OWN = {name for name in RULES if name.startswith("jaxde_")}
ONLY_IN_NEWER_JAX = {"one_minus_square"}
# JAX traces these, and then cannot compile them. The last one crashes XLA.
BROKEN_IN_JAX = {
    ("dot_general/algorithm", (1, 1)),
    ("fft/real", (3, 0)),
    ("conv_general_dilated", (3, 0)),
    ("conv_general_dilated/padded", (3, 0)),
    ("select_and_scatter_add", ()),
}


def primitive_of(case):
    return case.split("/")[0]


@functools.cache
def traced(name, shape, dtype):
    """A case's jaxpr, or None if JAX or the rule does not take such operands."""
    rule, dtype = RULES[primitive_of(name)], np.dtype(dtype)
    is_refused = dtype.kind == "c" and rule.complex is False and rule.unfold is None
    if dtype.kind in CASES[name].kinds and not is_refused:
        with contextlib.suppress(TypeError, ValueError, IndexError):
            return jax.make_jaxpr(CASES[name].fun)(*[np.zeros(shape, dtype)] * CASES[name].count)
    return None


def compared(name, operands, ours, theirs):
    """What was seen, and where it differs."""
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    if ours.dtype.kind not in "fc":
        return Seen(name, operands, ours, theirs, ours == theirs), ours != theirs
    a, b = (np.stack([z.real, z.imag]) for z in (ours, theirs))
    size = np.where(np.isfinite(b), abs(b), 0)
    # The entries of a matrix or a transform are rounded in proportion to the largest of them.
    is_mixed = CASES[name].values is matrices or primitive_of(name) == "fft"
    size = size.max((0, *range(2, b.ndim)) if is_mixed else 0, keepdims=True, initial=0)
    is_equal = (a == b) | np.isnan(a) & np.isnan(b)
    is_close = (is_equal | (abs(a - b) <= ROUNDING * np.finfo(a.dtype).eps * size)).all(0)
    is_turned = ((a == 0) & (b == 0) & (np.signbit(a) != np.signbit(b))).any(0)
    return Seen(name, operands, ours, theirs, is_close), ~is_close | is_turned


def run(trials):
    """Yields a name and `compared` for each result. A trial is a name, a jaxpr and operands."""
    for start in range(0, len(trials), CASES_IN_A_CALL):
        names, jaxprs, operands = zip(*trials[start : start + CASES_IN_A_CALL], strict=True)

        def everything(operands, jaxprs=jaxprs):
            pairs = zip(jaxprs, operands, strict=True)
            return [jax.core.eval_jaxpr(j.jaxpr, j.consts, *own) for j, own in pairs]

        sides = jax.jit(jaxde.portable(everything)), jax.jit(everything)
        for inputs in zip(*operands, strict=True):
            results = jax.device_get([side(inputs) for side in sides])
            for name, own, ours, theirs in zip(names, inputs, *results, strict=True):
                for pair in zip(ours, theirs, strict=True):
                    yield name, *compared(name, own, *pair)


def dtypes_for(name, shape):
    """The first dtype that a case takes, and each other one that reaches other code of ours."""
    case, rule = CASES[name], RULES[primitive_of(name)]
    taken = [dtype for dtype in DTYPES if traced(name, shape, dtype)]
    for dtype in taken:
        if dtype == "float64":  # only the elementwise forms depend on the precision
            is_new = case.values is each and rule.real
        elif dtype == "complex64":
            is_new = rule.complex
        else:
            steps = equations(traced(name, shape, dtype))
            is_new = not rule.is_exact_on_integers or any(map(floats_in, steps))
        if is_new or dtype == taken[0]:
            yield dtype


def with_edge_values(dtype):
    for name, case in CASES.items():
        if np.dtype(dtype).kind in case.kinds:
            operands = case.operands(dtype)
            if dtype in dtypes_for(name, operands[0].shape):
                yield name, traced(name, operands[0].shape, dtype), [operands]


def with_edge_shapes():
    for name, case in CASES.items():
        for shape in edge_shapes(case.values):
            dtypes = [] if (name, shape) in BROKEN_IN_JAX else list(dtypes_for(name, shape))
            # An elementwise form treats a shape alike in every dtype.
            for dtype in dtypes[:1] if case.values is each else dtypes:
                fills = (np.full(shape, value).astype(dtype) for value in (-0.0, 1.5))
                yield name, traced(name, shape, dtype), [[fill] * case.count for fill in fills]


@functools.cache
def survey(trials, *dtype):
    """The listed differences that occur, each with its case, and an example of each other one."""
    listed, unlisted = set(), {}
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for name, seen, differs in run(list(trials(*dtype))):
            left = differs
            for row in DIFFERENCES:
                if name in row.cases.split() and left.any() and (left & row.excuses(seen)).any():
                    listed.add((row.where, name))
                    left = left & ~row.excuses(seen)
            if left.any():
                at = tuple(np.argwhere(left)[0])
                given = [x[at[:1]] if x.shape[:1] == left.shape[:1] else x for x in seen.operands]
                unlisted[name] = f"{given} gives {seen.ours[at]}, and in JAX {seen.theirs[at]}"
    return listed, unlisted


def test_every_rule_has_a_case_that_uses_its_primitive(x64):
    used = collections.defaultdict(set)
    for dtype in DTYPES:
        for name, jaxpr, _ in with_edge_values(dtype):
            used[name] |= {
                "platform_dependent" if e.params.get("branches_platforms") else e.primitive.name
                for e in equations(jaxpr)
            }
    assert {name for name in CASES if primitive_of(name) not in used[name]} <= ONLY_IN_NEWER_JAX
    assert RULES.keys() - OWN == set(map(primitive_of, CASES))


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("dtype", DTYPES)
def test_edge_values_differ_only_as_listed(dtype):
    assert survey(with_edge_values, dtype)[1] == {}


@pytest.mark.long
def test_edge_shapes_differ_only_as_listed():
    assert survey(with_edge_shapes)[1] == {}


@pytest.mark.long
@pytest.mark.optimised
def test_every_listed_difference_occurs():
    found = survey(with_edge_shapes)[0].union(
        *(survey(with_edge_values, dtype)[0] for dtype in DTYPES)
    )
    listed = {(row.where, name) for row in DIFFERENCES for name in row.cases.split()}
    assert sorted(listed - found) == []
    assert all(row.cases for row in DIFFERENCES)
