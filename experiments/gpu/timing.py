"""Times first and warm calls, and watches how busy the device is."""

import concurrent.futures
import contextlib
import importlib.util
import statistics
import threading
import time
import traceback
from collections.abc import Callable, Iterator

import jax
import rows

from jaxde.engine import hardware

WARM_SECONDS = 1.0  # calls are repeated for so long, since NVML averages over up to that time
POLL_SECONDS = 0.05
MOST_GROWTH = 30  # in time from one size to the next, since a small job leaves a GPU mostly idle
SPARE_SECONDS = 3  # of a part's limit, for it to end by itself

_compile_seconds: list[float] = []


def _note_compilation(event: str, seconds: float, **_: object) -> None:
    if event.endswith("backend_compile_duration"):
        _compile_seconds.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def is_installed(name: str, purpose: str) -> bool:
    if importlib.util.find_spec(name) is None:
        rows.write(case=purpose, who=name, note="skipped: it is not installed")
        return False
    return True


def _poll_gpu(stop: threading.Event) -> float:
    """NVML's share of the time in which a kernel ran, on the first GPU."""
    import pynvml

    pynvml.nvmlInit()
    gpu, shares = pynvml.nvmlDeviceGetHandleByIndex(0), []
    while not stop.wait(POLL_SECONDS):
        shares.append(pynvml.nvmlDeviceGetUtilizationRates(gpu).gpu / 100)
    return statistics.fmean(shares[len(shares) // 4 :])  # the first ones look back at the start


@contextlib.contextmanager
def _watching(device: jax.Device, row: rows.Row) -> Iterator[None]:
    """Enters `busy` in the row. On a CPU, that is the process's share of its cores."""
    stop, wall, cpu = threading.Event(), time.perf_counter(), time.process_time()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        polled = None if device.platform == "cpu" else pool.submit(_poll_gpu, stop)
        try:
            yield
        finally:
            stop.set()
    if polled is None:
        row["busy"] = (time.process_time() - cpu) / (time.perf_counter() - wall) / hardware.cores()
    elif polled.exception():
        row["note"] = f"busy is unknown: {polled.exception()!r}"
    else:
        row["busy"] = polled.result()


class Series:
    """One contestant on one device, at growing sizes."""

    def __init__(self, who: str, device: jax.Device) -> None:
        self.who, self.device = who, device
        self._latest: rows.Row = {}

    def has_time_for(self, case: str, runs: int) -> bool:
        """Judged by the size before. If not, a row says so."""
        last, needed = self._latest, 0.0
        if last:
            growth = min(runs / last["runs"], MOST_GROWTH)
            needed = last["first_s"] + (growth - 1) * last["warm_s"]
        if needed < rows.seconds_left() - SPARE_SECONDS:
            return True
        rows.write(case=case, who=self.who, note="skipped: too little time is left; see --seconds")
        return False

    def measure(
        self, case: str, runs: int, call: Callable[[], object], facts: Callable[..., rows.Row]
    ) -> rows.Row:
        """`call` must wait for its result, of which `facts` makes more columns."""
        row = {"case": case, "who": self.who, "device": self.device.device_kind, "runs": runs}
        try:
            self._time(row, call, facts)
            self._latest = row
        except Exception as error:
            traceback.print_exc()
            row["fault"] = repr(error)[:200]
        rows.write(**row)
        return row

    def _time(
        self, row: rows.Row, call: Callable[[], object], facts: Callable[..., rows.Row]
    ) -> None:
        def once() -> tuple[float, object]:
            started, result = time.perf_counter(), call()
            return time.perf_counter() - started, result

        _compile_seconds.clear()
        with _watching(self.device, row):
            first, result = once()
        row |= {"first_s": first, "compile_s": sum(_compile_seconds)} | facts(result)
        del result
        is_long_and_warm = first > WARM_SECONDS and not _compile_seconds
        if is_long_and_warm or first > rows.seconds_left() - SPARE_SECONDS:
            times = [first]
            if _compile_seconds:
                row["note"] = "no time for a warm call: all figures include compiling"
        else:
            times = []
            with _watching(self.device, row):
                while sum(times) < (0.1 if rows.is_small() else WARM_SECONDS):
                    times.append(once()[0])
        row["warm_s"] = statistics.median(times)
        row["runs_per_s"] = row["runs"] / row["warm_s"]
