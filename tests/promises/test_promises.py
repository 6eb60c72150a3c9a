"""What every later release owes to programs and files made with an earlier one."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import BOX, bowl

import jaxde
from jaxde import cli
from jaxde.numerics.program import without_addresses
from jaxde.operators import Archive, Draws, Fitness, Space

pytestmark = pytest.mark.quick

HERE = Path(__file__).parent
JOB = {"runs": 10, "algorithm": "debr18", "seed": 1, "max_evals": 2000}
RECORDERS = [name for name in jaxde.recorders.__all__ if name.islower()]
FIRST_HOMES = {
    jaxde.recorders: "jaxde.search.recorders",
    jaxde.analysis.plots: "jaxde.analysis.plots",
}

# What `**options` and `**slots` took, before the signatures named it.
COMPETITIVE = ["n0", "delta", "population", "repair", "forced", "ties", "p", "enabled"]
SPELT_OUT = {"**options": COMPETITIVE, "**slots": ["every", "at"]}


def interface():
    """For each public name, its parameters; and for each command, its flags."""
    modules = [jaxde, jaxde.algorithms, jaxde.analysis, jaxde.problems, jaxde.study, jaxde.scipy]
    modules.append(jaxde.operators)
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for module in (jaxde.recorders, jaxde.analysis.plots):
        things |= {f"{FIRST_HOMES[module]}.{n}": getattr(module, n) for n in RECORDERS}
    things |= {
        f"Algorithm.{n}": getattr(jaxde.algorithms.Algorithm, n) for n in ("init", "ask", "tell")
    }
    for cls in (Draws, Fitness, Space, Archive):
        things |= {f"{cls.__name__}.{n}": getattr(cls, n) for n in vars(cls) if n[0] != "_"}
    found = {}
    for name, thing in things.items():
        has_signature = callable(thing) and thing not in (
            jaxde.Status,
            jaxde.Result,
            jaxde.algorithms.State,
        )
        parameters = inspect.signature(thing).parameters.values() if has_signature else []
        found[name] = [
            "*" * (p.kind is p.KEYWORD_ONLY) + without_addresses(str(p.replace(annotation=p.empty)))
            for p in parameters
        ]
    found["Status"] = [f"*{status.name}={status.value}" for status in jaxde.Status]
    found["Result"] = [
        f"*{n}=" for n in [*vars(jaxde.Result), *jaxde.Result.__annotations__] if n[0] != "_"
    ]
    for command, parser in cli.parser()._subparsers._group_actions[0].choices.items():
        found[f"jaxde {command}"] = [f"*{flag}=" for flag in parser._option_string_actions]
    return found


@pytest.mark.parametrize("pinned", ["interface.json", "operators.json", "0.2.0/interface.json"])
def test_signatures_and_flags_only_grow(pinned):
    """An entry with * is passed by name, so its place does not matter."""
    now = interface()
    for name, promised in json.loads((HERE / pinned).read_text()).items():
        for rest in set(promised) & set(SPELT_OUT) - set(now[name]):
            promised.remove(rest)
            assert set(SPELT_OUT[rest]) <= {p.strip("*").split("=")[0] for p in now[name]}, name
        in_order = [p for p in promised if p[0] != "*"]
        assert now[name][: len(in_order)] == in_order and set(promised) <= set(now[name]), name
        assert all("=" in p or p[:2] == "**" for p in set(now[name]) - set(promised)), name


def test_a_result_of_format_1_opens():
    result = jaxde.load(HERE / "format1" / "result.npz")
    assert list(result.fun) == [bowl(x) for x in result.x["point"]] and result.success.all()
    assert result.origin["seed"] == 1 and result.portable
    np.testing.assert_array_equal(result.record["best"][:, -1], result.fun)
    assert result.digest == jaxde.minimize(bowl, BOX, **JOB).digest


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(HERE / "format1" / "checkpoint", tmp_path / "job")
    finished = []
    result = jaxde.minimize(
        bowl, BOX, checkpoint=folder, progress=lambda n, _: finished.append(n), **JOB
    )
    assert result.digest == jaxde.load(HERE / "format1" / "result.npz").digest
    assert 0 < finished[0] < 10


def test_a_study_of_format_1_reports_and_keeps_its_cells(tmp_path, searched):
    folder = shutil.copytree(HERE / "format1" / "study", tmp_path / "study")
    stored = jaxde.study.load(folder)
    assert [cell.result.digest for cell in stored.cells] == [
        c["digest"] for c in stored.manifest["cells"]
    ]
    assert cli.main(["report", str(folder)]) == 0
    (folder / "study.toml").write_text(stored.manifest["source"])
    assert cli.main(["study", str(folder / "study.toml"), "--out", str(folder)]) == 0
    assert set(searched) <= {1}
    assert [c.result.digest for c in jaxde.study.load(folder).cells] == [
        c.result.digest for c in stored.cells
    ]
