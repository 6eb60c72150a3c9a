"""The bits of the default's present revision, on searches that are shown here to be right."""

import json
from pathlib import Path

import numpy as np
import pytest
from relay_searches import searches

import jaxde

DIGESTS = json.loads(Path(__file__).with_name("digests.json").read_text())


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", searches())
def test_a_search_finds_the_minimum_with_its_stored_bits(name):
    search = searches()[name]
    result = search.run()
    assert np.all(result.success)
    assert abs(result.x - search.best).max() < search.error
    assert result.digest == DIGESTS[name]


@pytest.mark.quick
def test_its_three_names_are_one_algorithm():
    made = [jaxde.algorithms.get(name) for name in ("auto", "relay", "relay2")]
    made += [jaxde.algorithms.auto(), jaxde.algorithms.relay2()]
    assert all(vars(each) == vars(jaxde.algorithms.relay()) for each in made)
