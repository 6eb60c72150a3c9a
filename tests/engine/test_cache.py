"""The folder of compiled kernels can save time, and can do nothing else."""

import os
import pickle
import zlib

import jax
import numpy as np
import pytest
from helpers import BOX, bowl, output_of, python, start_python

import jaxde
from jaxde import files, source
from jaxde.engine import cache, kernel, shelf
from jaxde.store.identity import kernel as names

SCRIPT = """
import jax, jaxde, helpers
from jaxde.run import episode
traced, ask = [], episode.Episode.ask
episode.Episode.ask = lambda *args: traced.append(1) or ask(*args)
before = dict(jax.config.values)
print(jaxde.minimize(helpers.bowl, helpers.BOX, algorithm="der").digest, bool(traced))
assert before == jax.config.values
"""


@pytest.fixture
def is_traced(own_cache, builds, monkeypatch):
    """Searches as a new process would, and says whether the kernel had to be made."""
    seen, make = [], kernel.Blueprint.__init__
    monkeypatch.setattr(kernel.Blueprint, "__init__", lambda *a: seen.append(1) or make(*a))

    def search():
        for table in (shelf._shelves, seen):
            table.clear()
        result = jaxde.minimize(bowl, BOX, algorithm="der")
        np.testing.assert_allclose(result.x, 0.5, atol=1e-3)
        return bool(seen)

    return search


@pytest.mark.long
def test_a_damaged_entry_is_replaced_in_a_private_folder(is_traced, own_cache):
    assert is_traced() and not is_traced()
    (entry,) = own_cache.iterdir()
    assert own_cache.stat().st_mode & 0o777 == 0o700 and entry.stat().st_mode & 0o777 == 0o600
    whole = entry.read_bytes()
    name, about, parts = pickle.loads(zlib.decompress(whole))
    of_another = zlib.compress(pickle.dumps((name[::-1], about, parts)))
    for damaged in (whole[:1000], whole[:5000] + b"\0\1\2" + whole[5003:], of_another):
        entry.write_bytes(damaged)
        assert is_traced()
    assert not is_traced()


@pytest.mark.sweep("folder")
@pytest.mark.parametrize("fault", ["folder", "entry", "owner"])
def test_nothing_is_read_that_others_could_have_written(fault, is_traced, own_cache, monkeypatch):
    is_traced()
    (entry,) = own_cache.iterdir()
    if fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    else:
        (own_cache if fault == "folder" else entry).chmod(0o770)
    read = []
    monkeypatch.setattr(cache.pickle, "loads", read.append)
    assert is_traced() and not read


@pytest.mark.sweep("full")
@pytest.mark.parametrize("fault", ["off", "a file", "full", "read-only"])
def test_a_folder_that_cannot_be_used_costs_only_time(fault, is_traced, own_cache, monkeypatch):
    def refuse(_):
        raise OSError(28 if fault == "full" else 30, fault)

    monkeypatch.setenv("XDG_CACHE_HOME", str(own_cache.parent))
    monkeypatch.chdir(own_cache.parent)
    if fault == "off":
        monkeypatch.setenv("JAXDE_CACHE_DIR", "")
    elif fault == "a file":
        own_cache.touch()
    else:
        monkeypatch.setattr(files, "_sync", refuse)
    assert is_traced()
    assert not [path for path in own_cache.parent.rglob("*") if path != own_cache]


@pytest.mark.sweep("processor")
@pytest.mark.parametrize("change", ["processor", "jaxde", "jax", "flags", "settings"])
def test_an_entry_is_only_for_the_same_software_and_machine(change, is_traced, monkeypatch):
    is_traced()
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    patches = {
        "processor": (names, "_processor", lambda: "another"),
        "jaxde": (source, "digest", lambda: "another"),
        "jax": (jax, "__version__", "0"),
    }
    if change in patches:
        monkeypatch.setattr(*patches[change])
    with jax.threefry_partitionable(change != "settings"):
        assert is_traced()


def test_it_holds_nothing_of_the_users(own_cache, builds):
    secret = 0.123456789

    def confidential_model(p, data):
        return bowl(p["confidential_name"], secret) + data.sum()

    box, data = {"confidential_name": (-secret, 2), "b": (0, 1)}, np.full(3, secret)
    jaxde.minimize(confidential_model, box, args=(data,), algorithm="der")
    own = jaxde.Recorder("own", lambda state: secret, "last")
    jaxde.minimize(bowl, BOX, algorithm="der", record=own)
    (entry,) = own_cache.iterdir()
    for trace in (b"confidential", np.float64(secret).tobytes()):
        assert trace not in zlib.decompress(entry.read_bytes())


def test_the_entries_that_were_used_last_are_kept_and_other_files_too(is_traced, own_cache):
    own_cache.mkdir(0o700)
    for age, name in enumerate([*(f"jaxde-kernel-{k}" for k in range(3)), "notes"]):
        with open(own_cache / name, "wb") as file:
            file.truncate(100 * 2**20)
        os.utime(file.name, (1000 - age, 1000 - age))
    is_traced()
    left = {path.name for path in own_cache.iterdir() if len(path.name) < 20}
    assert left == {"jaxde-kernel-0", "jaxde-kernel-1", "notes"}


@pytest.mark.long
def test_processes_fill_the_default_folder_at_once_and_a_later_one_reads_it(tmp_path):
    expected = jaxde.minimize(bowl, BOX, algorithm="der").digest
    several = [start_python("-c", SCRIPT, XDG_CACHE_HOME=str(tmp_path)) for _ in range(3)]
    assert [output_of(each).split()[0] for each in several] == [expected] * 3
    assert len(list((tmp_path / "jaxde").iterdir())) == 1
    later = start_python("-c", SCRIPT, XDG_CACHE_HOME=str(tmp_path))
    assert later.communicate(timeout=120) == (f"{expected} False\n", "")


@pytest.mark.long
def test_what_came_from_jaxs_own_cache_can_be_stored_too(tmp_path):
    def start(folder):
        return python("-c", SCRIPT, JAXDE_CACHE_DIR=str(tmp_path / folder)).split()

    digest = jaxde.minimize(bowl, BOX, algorithm="der").digest
    assert start("first") == start("second") == [digest, "True"]
    assert start("second") == [digest, "False"]


@pytest.mark.long
def test_the_drop_in_finds_its_search_on_the_disk(own_cache):
    script = """
import jax, jaxde.scipy, helpers
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, **k: compiled.append(str(k)))
result = jaxde.scipy.differential_evolution(helpers.bowl, helpers.BOX, rng=0, polish=False)
print(result.fun, result.nit, any("stored" in event for event in compiled))
"""
    first, second = (python("-c", script).split() for _ in range(2))
    assert first[:2] == second[:2] and (first[2], second[2]) == ("True", "False")
