import csv
import json
import os
import signal

import pytest
from helpers import python, start_python

from jaxde.cli import main


@pytest.fixture
def model(tmp_path, monkeypatch):
    source = "import math\nf = lambda x: ((x - 1) ** 2).sum()\ng = lambda x: math.cos(x[0])\n"
    (tmp_path / "model.py").write_text(source)
    monkeypatch.chdir(tmp_path)


def test_minimize(model, capsys):
    assert (
        main("minimize model.py:f --bounds=-5:5,2:3 --runs 2 --algorithm DER --json".split()) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert (
        result["x"][1] == pytest.approx([1, 2], abs=1e-3) and result["status"] == ["CONVERGED"] * 2
    )
    assert main("minimize model.py:g --host --bounds=0:4 --dim 1 --algorithm der".split()) == 0
    assert "[3.141" in capsys.readouterr().out


def test_a_checkpoint_notices_an_edited_host_function(model, tmp_path, capsys):
    command = "minimize model.py:g --host --bounds -4:0 --dim 1 --algorithm der --checkpoint job"
    assert main(command.split()) == main(command.split()) == 0
    (tmp_path / "model.py").write_text("import math\ng = lambda x: math.sin(x[0])\n")
    assert main(command.split()) == 2 and "another job" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command, words",
    [
        ("", "COMMAND"),
        ("minimize rastrign --dim 2", "did you mean 'rastrigin'"),
        ("minimize sphere", "--dim"),
        ("minimize sphere --dim 2 --runs 0", "runs"),
        ("minimize sphere --dim 2 --runs 1e12", "GiB"),
        ("minimize sphere --dim 2 --bounds=5:-5", "low above"),
        ("minimize sphere --dim 2 --bounds=5", "LOW:HIGH"),
        ("minimize sphere --dim 2 --max-seconds -1", "max_seconds"),
        ("minimize sphere --dim 2 --csv none/runs.csv", "folder is missing"),
        ("minimize model.py:f", "--bounds"),
        ("minimize model.py:h --bounds=0:1 --dim 1", "unknown function"),
        ("minimize model.py:g --bounds=0:1 --dim 1", "host"),
        ("minimize none.py:f --bounds=0:1 --dim 1", "no Python file"),
        ("reproduce tvrdik", "did you mean 'tvrdik2007'"),
        ("reproduce tvrdik2007 --dims 0", "dims"),
        ("reproduce zaharie2003 --dims 2", "tvrdik2007 only"),
        ("study none.toml --out x", "none.toml"),
        ("verify --dtype float16", "float32 or float64"),
        ("report .", "study.json"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(model, capsys, command, words):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.sweep
@pytest.mark.parametrize(
    "source, command",
    [
        ("sys.exit(0)", "minimize model.py:f --bounds=0:1 --dim 1"),
        ("f = lambda x: sys.exit(0)", "minimize model.py:f --bounds=0:1 --dim 1"),
        ("f = lambda x: sys.exit()", "minimize model.py:f --bounds=0:1 --dim 1 --host"),
        ("sys.exit(0)", "study study.toml --out out"),
    ],
)
def test_a_model_that_exits_gets_one_line_and_status_2(model, tmp_path, capsys, source, command):
    (tmp_path / "model.py").write_text(f"import sys\n{source}\n")
    study = 'algorithms = ["der"]\nproblems = [{ function = "model.py:f", bounds = [[0, 1]] }]'
    (tmp_path / "study.toml").write_text(study)
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "sys.exit(" in line


@pytest.mark.long
def test_a_cached_kernel_that_was_cut_short_is_replaced_in_a_private_folder(tmp_path):
    def start():
        command = "-m jaxde minimize beale --algorithm der --runs 2000".split()
        return python(*command, XDG_CACHE_HOME=str(tmp_path))

    folder = tmp_path / "jaxde"
    folder.mkdir(0o777)
    first = start()
    (entry,) = folder.glob("jit_kernel*")
    entry.write_bytes(entry.read_bytes()[:1000])
    assert start() == first
    mended = entry.stat()
    assert mended.st_size > 1000
    assert start() == first
    assert entry.stat().st_mtime_ns == mended.st_mtime_ns
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.long
def test_the_cache_keeps_its_latest_entries_up_to_a_limit(tmp_path):
    (folder := tmp_path / "jaxde").mkdir()
    for age in range(3):
        with open(folder / f"jit_old-{age}-cache", "wb") as file:
            file.truncate(100 * 2**20)
        os.utime(file.name, (1000 - age, 1000 - age))
    process = start_python("-m", "jaxde", "report", tmp_path, XDG_CACHE_HOME=str(tmp_path))
    process.communicate(timeout=60)
    assert sorted(path.name for path in folder.iterdir()) == ["jit_old-0-cache", "jit_old-1-cache"]


def rows_in(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_csv_has_each_run_to_the_last_bit(model, capsys):
    command = "minimize model.py:f --bounds=-5:5 --dim 2 --runs 3 --algorithm der --json"
    assert main([*command.split(), "--csv", "runs.csv"]) == 0
    result, rows = json.loads(capsys.readouterr().out), rows_in("runs.csv")
    assert [[float(row["x[0]"]), float(row["x[1]"])] for row in rows] == result["x"]
    assert [(row["run"], row["status"]) for row in rows] == [(k, "CONVERGED") for k in "012"]


def test_max_seconds_ends_a_command(capsys):
    command = "minimize rastrigin --dim 5 --algorithm der --ftol 0 --max-evals 2e9 --json"
    assert main([*command.split(), "--max-seconds", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "STOPPED"


@pytest.mark.long
@pytest.mark.parametrize(
    "how, status, words",
    [
        ("signal.raise_signal(signal.SIGINT)", 130, "interrupted"),
        ("signal.raise_signal(signal.SIGTERM)", -signal.SIGTERM, ""),
        ("raise SystemExit(7)", 2, "sys.exit(7)"),
    ],
)
def test_a_command_that_is_told_to_end_prints_the_best_so_far(model, tmp_path, how, status, words):
    source = f"""
import itertools, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
calls = itertools.count(1)
def f(x):
    call = next(calls)
    if call == 50:
        {how}
    return -call
"""
    (tmp_path / "model.py").write_text(source)
    command = "-m jaxde minimize model.py:f --host --bounds=0:1 --dim 2 --csv runs.csv"
    process = start_python(*command.split(), "--algorithm", "der", XDG_CACHE_HOME=str(tmp_path))
    out, errors = process.communicate(timeout=300)
    assert process.returncode == status and "-49" in out and words in errors
    (row,) = rows_in("runs.csv")
    assert (row["fun"], row["nfev"], row["status"]) == ("-49.0", "49", "STOPPED")
