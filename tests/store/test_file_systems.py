"""What network file systems and cluster schedulers do, and a local disk does not."""

import builtins
import errno
import fcntl
import io
import os
import warnings

import pytest
from helpers import BOX, bowl

import jaxde
from jaxde.engine import hardware, memory

pytestmark = pytest.mark.quick


def search(folder, **options):
    return jaxde.minimize(bowl, BOX, checkpoint=folder, runs=40, algorithm="der", **options)


def contents(folder):
    return {p: (p.stat().st_mtime_ns, p.read_bytes()) for p in folder.rglob("*.npz")}


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture
def flaky(monkeypatch):
    """`flaky(ending, code, times)` makes that many reads of such files fail."""
    monkeypatch.setattr(jaxde.files, "PAUSES", (0, 0, 0), raising=False)
    real_open = io.open

    def install(ending, code, times):
        left = [code] * times

        class Reader(io.FileIO):
            def read(self, size=-1):
                return failing(left.pop())() if left else super().read(size)

        def fake_open(path, mode="r", *args, **kwargs):
            is_hit = mode == "rb" and str(path).endswith(ending)
            return Reader(path) if is_hit else real_open(path, mode, *args, **kwargs)

        monkeypatch.setattr(io, "open", fake_open)
        monkeypatch.setattr(builtins, "open", fake_open)
        return left

    return install


@pytest.mark.parametrize("ending", [".npz", "job.json"])
@pytest.mark.parametrize("code", [errno.ESTALE, errno.EIO])
def test_a_passing_read_error_costs_nothing(tmp_path, flaky, code, ending):
    digest, before = search(tmp_path).digest, contents(tmp_path)
    left = flaky(ending, code, 1)
    assert search(tmp_path).digest == digest
    assert not left
    assert contents(tmp_path) == before


def test_a_lasting_read_error_names_the_file_and_leaves_it(tmp_path, flaky):
    search(tmp_path)
    before, left = contents(tmp_path), flaky(".npz", errno.EIO, 99)
    with pytest.raises(OSError, match="Input/output error.*runs-0-7.npz"):
        search(tmp_path)
    left.clear()
    assert contents(tmp_path) == before


def test_a_file_that_looks_damaged_is_kept(tmp_path):
    search(tmp_path)
    (tmp_path / "runs-0-7.npz").write_bytes(b"half")
    with pytest.warns(UserWarning, match="kept as runs-0-7.npz.old"):
        search(tmp_path)
    assert (tmp_path / "runs-0-7.npz.old").read_bytes() == b"half"


@pytest.mark.parametrize("codes", [[errno.ESTALE], [errno.EINVAL] * 99], ids=["once", "no fsync"])
def test_writing_survives_a_passing_error_and_the_lack_of_fsync(tmp_path, monkeypatch, codes):
    left = list(codes)
    monkeypatch.setattr(os, "fsync", lambda _: left and failing(left.pop())())
    result = search(tmp_path)
    result.save(tmp_path / "result")
    assert jaxde.load(tmp_path / "result").digest == search(tmp_path).digest == result.digest


def test_a_file_that_is_being_read_is_replaced_a_moment_later(tmp_path, monkeypatch):
    monkeypatch.setattr(jaxde.files, "PAUSES", (0, 0, 0))
    replace, refused = os.replace, set()

    def as_on_windows(draft, path):
        if path not in refused:
            refused.add(path)
            failing(errno.EACCES)()
        replace(draft, path)

    monkeypatch.setattr(os, "replace", as_on_windows)
    result = search(tmp_path)
    result.save(tmp_path / "result")
    assert {"job.json", "runs-0-7.npz", "result"} <= {path.name for path in refused}
    assert jaxde.load(tmp_path).digest == jaxde.load(tmp_path / "result").digest == result.digest
    monkeypatch.setattr(os, "replace", failing(errno.EACCES))
    with pytest.raises(PermissionError, match="result"):
        result.save(tmp_path / "result")


@pytest.fixture
def study(tmp_path):
    text = 'algorithms = ["der"]\nproblems = ["beale", "branin"]\nruns = 2\nmax_evals = 40'
    (tmp_path / "study.toml").write_text(text)
    return jaxde.study.read(tmp_path / "study.toml")


@pytest.mark.long
def test_a_study_searches_nothing_again_after_a_read_error(tmp_path, flaky, study):
    jaxde.study.run(study, tmp_path)
    before = contents(tmp_path)
    flaky(".npz", errno.ESTALE, 1)
    assert not jaxde.study.run(study, tmp_path).failures
    assert contents(tmp_path) == before


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_job_warns_and_goes_on(tmp_path, monkeypatch, code):
    monkeypatch.setattr(fcntl, "flock", failing(code))
    (draft := tmp_path / ".of-another-job.draft").touch()
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert search(tmp_path).digest == search(None).digest
    assert draft.exists()
    assert contents(tmp_path)


def test_without_locks_a_study_warns_once(tmp_path, monkeypatch, study):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert len(jaxde.study.run(study, tmp_path).cells) == 2
    assert sum("cannot be locked" in str(each.message) for each in caught) == 1


MACHINES = {
    "Slurm, version 2": {
        "proc/self/cgroup": "0::/system.slice/job_7/step_0/task_0",
        "sys/fs/cgroup/system.slice/job_7/memory.max": "4194304",
        "sys/fs/cgroup/system.slice/job_7/step_0/memory.max": "8388608",
        "sys/fs/cgroup/system.slice/job_7/step_0/task_0/memory.max": "max",
        "sys/fs/cgroup/system.slice/job_7/step_0/cpu.max": "250000 100000",
        "sys/fs/cgroup/system.slice/job_7/step_0/task_0/cpu.max": "max 100000",
        "sys/fs/cgroup/system.slice/job_8/memory.max": "1",
    },
    "Slurm, version 1": {
        "proc/self/cgroup": "9:pids:/other\n7:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm",
        "proc/self/mountinfo": "31 25 0:27 / /cgroup/cpu rw shared:9 - cgroup none rw,cpu,cpuacct",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1",
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "4194304",
        "cgroup/cpu/cpu.cfs_quota_us": "-1",
        "cgroup/cpu/cpu.cfs_period_us": "100000",
        "cgroup/cpu/slurm/cpu.cfs_quota_us": "300000",
        "cgroup/cpu/slurm/cpu.cfs_period_us": "100000",
    },
    "a container that sees its own group at the top": {
        "proc/self/cgroup": "0::/docker/1f/inner",
        "proc/self/mountinfo": "31 25 0:27 /docker/1f /sys/fs/cgroup ro - cgroup2 cgroup rw",
        "sys/fs/cgroup/cpu.max": "300000 100000",
        "sys/fs/cgroup/inner/memory.max": "4194304",
    },
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_limits_of_a_control_group_are_seen(machine, tmp_path, monkeypatch):
    for name, text in MACHINES[machine].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    real_open = io.open

    def fake_open(path, *args, **kwargs):
        is_faked = str(path).startswith(("/proc/self/", "/sys/fs/cgroup", "/cgroup"))
        return real_open(f"{tmp_path}{path}" if is_faked else path, *args, **kwargs)

    monkeypatch.setattr(io, "open", fake_open)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert (memory.of_host(), hardware.cores()) == (2**22, 3)
    with pytest.raises(ValueError, match="a quarter of the memory"):
        jaxde.minimize(bowl, BOX, runs=10**5, max_evals=20)
