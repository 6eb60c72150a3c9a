"""`relay` keeps the bits that it had in 0.2.0, on searches that are shown here to be right."""

import json
from pathlib import Path

import numpy as np
import pytest
from relay_searches import searches

DIGESTS = json.loads((Path(__file__).parent / "0.2.0" / "relay.json").read_text())


@pytest.mark.sweep("noise", "host")
@pytest.mark.optimised
@pytest.mark.parametrize("name", searches())
def test_a_search_finds_the_minimum_with_its_released_bits(name):
    search = searches()[name]
    result = search.run()
    assert np.all(result.success)
    assert abs(result.x - search.best).max() < search.error
    assert result.digest == DIGESTS[name]
