import pytest

import jaxde


@pytest.fixture
def searched(monkeypatch):
    """The number of runs in each search that a study makes. One run only checks a stored cell."""
    seen = []

    def counted(*args, runs, **options):
        seen.append(runs)
        return jaxde.minimize(*args, runs=runs, **options)

    monkeypatch.setattr(jaxde.study.runner, "minimize", counted)
    return seen
