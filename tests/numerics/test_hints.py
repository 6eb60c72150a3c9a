"""What the hints become on an accelerator, run here."""

import re

import jax
import numpy as np
import pytest

from jaxde.numerics import hints

TINY = np.finfo(np.float32).tiny
ABOVE, BELOW = np.nextafter(TINY, np.float32([1, 0]))
SIZES = np.float32([0, 1e-45, BELOW, TINY, ABOVE, 1, np.inf, np.nan])
VALUES = np.concatenate([SIZES, -SIZES])
LEAST_KEPT = {"flush": TINY, "flush_bits": TINY, "fence": TINY, "underflow": ABOVE}


def lowered(name, platform):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    hint = jax.jit(lambda x: getattr(hints, name)(x))
    return jax.export.export(hint, platforms=[platform], disabled_checks=anywhere)(VALUES)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", LEAST_KEPT)
def test_small_numbers_become_zeros_of_their_sign_and_no_other_bit_changes(name, platform):
    bits = VALUES.view(np.uint32)
    is_small = np.tile(SIZES.view(np.uint32) < LEAST_KEPT[name].view(np.uint32), 2)
    found = np.asarray(lowered(name, platform).call(VALUES)).view(np.uint32)
    np.testing.assert_array_equal(found, np.where(is_small, bits & 0x80000000, bits))


@pytest.mark.parametrize("name", LEAST_KEPT)
def test_on_a_tpu_none_ends_in_a_bitcast(name):
    """Its compiler can abort on a concatenation of bitcasts."""
    operations = re.findall(r"stablehlo\.(\w+)", lowered(name, "tpu").mlir_module())
    assert operations[-1] == "select"
