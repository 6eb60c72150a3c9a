"""Runs the cases on each kind of device at hand, and compares them with digests.json."""

import concurrent.futures
import json
from collections.abc import Iterator
from importlib import resources
from typing import NamedTuple

import jax
from jax.typing import DTypeLike

from jaxde.engine import hardware
from jaxde.verification import cases

Digests = dict[str, dict[str, dict[str, str]]]  # by dtype, kind of case and name


class Found(NamedTuple):
    """The digest of one search, or those of all operations."""

    dtype: str
    kind: str
    digests: dict[str, str]


def stored() -> Digests:
    return json.loads(resources.files(__package__).joinpath("digests.json").read_text("utf-8"))


def measure(device: jax.Device, only: DTypeLike | None = None) -> Iterator[Found]:
    """The cases on a device, as they end: in each precision that it has, or `only` in one."""
    alike = [other for other in jax.local_devices() if other.device_kind == device.device_kind]

    def search(dtype: str, name: str) -> Found:
        digest = cases.search_digest(cases.searches(alike)[name], dtype, device)
        return Found(dtype, "searches", {name: digest})

    def operations(dtype: str) -> Found:
        return Found(dtype, "operations", cases.operation_digests(dtype, device))

    dtypes = [dtype.name for dtype in hardware.float_types(only, device)]
    # Compiling takes nearly all the time, and XLA releases the GIL, so threads speed it up.
    pool = concurrent.futures.ThreadPoolExecutor(hardware.cores())
    try:
        begun = [pool.submit(operations, dtype) for dtype in dtypes]
        begun += [pool.submit(search, d, name) for name in cases.searches(alike) for d in dtypes]
        for case in concurrent.futures.as_completed(begun):
            yield case.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _show(found: Found, expected: Digests) -> bool:
    """Prints the verdict, and returns whether all agree."""
    right = expected[found.dtype][found.kind]
    wrong = [name for name, digest in found.digests.items() if digest != right.get(name)]
    if found.kind == "searches":
        ((name, digest),) = found.digests.items()
        what = f"{digest}  {name}"
    elif wrong:
        what = f"the first operation that differs is: {wrong[0]} ({len(wrong)} in all)"
    else:
        what = f"{len(found.digests)} operations"
    print(f"{'DIFFERS' if wrong else 'same':<9}{found.dtype}  {what}", flush=True)
    return not wrong


def verify(dtype: DTypeLike | None = None) -> bool:
    """Checks one device of each kind, prints the verdicts, and returns whether all agree."""
    print(", ".join(f"{name} {value}" for name, value in hardware.describe().items()))
    agrees = True
    for device in {device.device_kind: device for device in jax.local_devices()[::-1]}.values():
        print(f"\n{device} ({device.device_kind})", flush=True)
        for found in measure(device, dtype):
            agrees &= _show(found, stored())
    print("\nAll digests agree." if agrees else "\nThis machine does NOT give the stored bits.")
    return agrees


if __name__ == "__main__":
    renewed = stored()
    for each in measure(jax.local_devices()[0]):
        renewed[each.dtype][each.kind] |= each.digests
    print(json.dumps(renewed, indent=1))
