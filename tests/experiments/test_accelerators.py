"""The readers of PTX and HLO, on programs small enough to count by hand."""

import runpy

import jax
import numpy as np
import pytest
from helpers import ROOT

pytestmark = pytest.mark.quick

FOLDER = ROOT / "experiments" / "accelerators"
GUESS = "div.full.f32 %r3, %r1, %r2;\nmul.rn.f32 %r4, %r3, 0f4B800000;\ncvt.rzi.s32.f32 %r5, %r4;\n"


@pytest.mark.parametrize(
    "body, faults",
    [
        ("add.rn.f64 %rd1, %rd2, %rd3;\nmad.lo.s32 %r1, %r2, %r3, %r4;", {}),
        ("@%p1 add.f64 %rd1, %rd2, %rd3;", {"add.f64": 1}),
        ("fma.rn.f32 %r1, %r2, %r3, %r4;", {"fma.rn.f32": 1}),
        ("atom.global.add.f32 %r1, [%rd2], %r3;", {"atom.global.add.f32": 1}),
        (GUESS + "setp.ge.f32 %p1, %r4, 0f4F000000;\nst.global.b32 [%rd1], %r5;", {}),
        (GUESS + "st.global.v2.b32 [%rd1], {%r5, %r4};", {"div.full.f32": 1}),
        (GUESS + "setp.ge.f32 %p1, %r3, %r1;", {"div.full.f32": 1}),
    ],
)
def test_faults_of_rounding_are_found(body, faults):
    examine = runpy.run_path(FOLDER / "rounding.py")["examine"]
    assert examine(f".visible .entry kernel()\n{{\n{body}\n}}").faults == faults


def test_a_generation_is_counted_with_its_inner_loops():
    hlo = """
%inner (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %a = f32[4]{0} fusion(%p), kind=kLoop, calls=%f
}
%body (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  %b = (f64[2,3]{1,0}, /*index=1*/pred[5]{0}) fusion(%p, %p), kind=kLoop, calls=%g
  ROOT %w = f32[4]{0} while(%p), body=%inner, backend_config={"known_trip_count":{"n":"3"}}
}
ENTRY %main (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %w = f32[4]{0} while(%p), condition=%test, body=%body
}"""
    count = runpy.run_path(FOLDER / "traffic.py")["of_a_generation"]
    assert count(hlo).tolist() == [1 + 3, (48 + 5 + 16) + 3 * 32]


@pytest.mark.parametrize(
    "fun, count",
    [
        (lambda a, b: a / b[:, None], 1),
        (lambda a, b: a / 7, 1),
        (lambda a, b: a / a.T, 0),
        (lambda a, b: a * (1 / b)[:, None], 0),
    ],
)
def test_a_reciprocal_that_xla_has_made_is_found(fun, count):
    hlo = jax.jit(fun).lower(np.ones((3, 3)), np.ones(3)).compile().as_text()
    assert runpy.run_path(FOLDER / "rounding.py")["shared_divisors"](hlo) == count
