"""Runs the cases on each kind of device at hand, and compares them with digests.json."""

import concurrent.futures
import json
from importlib import resources

import jax
from jax.typing import DTypeLike

from jaxde.batch import hardware
from jaxde.batch import progress as progress_bar
from jaxde.study.document import aligned
from jaxde.verification import cases

Digests = dict[str, dict[str, dict[str, str]]]  # by dtype, kind of case and name


def stored() -> Digests:
    return json.loads(resources.files(__package__).joinpath("digests.json").read_text("utf-8"))


def measure(device: jax.Device, only: DTypeLike | None = None) -> Digests:
    """The digests of all cases on a device, in each precision that it has, or `only` in one."""
    dtypes = [dtype.name for dtype in hardware.float_types(only, device)]
    alike = [other for other in jax.local_devices() if other.device_kind == device.device_kind]
    # Compiling takes nearly all the time, and XLA releases the GIL, so threads speed it up.
    pool = concurrent.futures.ThreadPoolExecutor(min(hardware.cores(), 4))
    try:
        operations = {
            dtype: pool.submit(cases.operation_digests, dtype, device) for dtype in dtypes
        }
        searches = {
            (dtype, name): pool.submit(cases.search_digest, options, dtype, device)
            for dtype in dtypes
            for name, options in cases.searches(alike).items()
        }
        found: Digests = {d: {"operations": {}, "searches": {}} for d in dtypes}
        with progress_bar.listener(None, "searches") as show:
            for done, ((dtype, name), digest) in enumerate(searches.items(), 1):
                found[dtype]["searches"][name] = digest.result()
                show(done, len(searches))
        for dtype, digests in operations.items():
            found[dtype]["operations"] = digests.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return found


def _differing(found: dict[str, str], expected: dict[str, str]) -> list[str]:
    return [name for name, digest in found.items() if digest != expected.get(name)]


def _show(found: Digests, expected: Digests) -> bool:
    """Prints the comparison, and returns whether everything agrees."""
    wrong = {
        dtype: {kind: _differing(own, expected[dtype][kind]) for kind, own in kinds.items()}
        for dtype, kinds in found.items()
    }
    first = next(iter(found.values()))
    rows = [["", *found], [f"{len(first['operations'])} operations"]]
    rows[1] += ["DIFFER" if kinds["operations"] else "same" for kinds in wrong.values()]
    for name in first["searches"]:
        verdicts = {d: "DIFFERS" if name in wrong[d]["searches"] else "same" for d in found}
        rows.append([name, *(f"{v} {found[d]['searches'][name]}" for d, v in verdicts.items())])
    print(aligned(rows))
    for dtype, kinds in wrong.items():
        if kinds["operations"]:
            print(f"In {dtype}, the first operation that differs is: {kinds['operations'][0]}")
        elif kinds["searches"]:
            name = kinds["searches"][0]
            print(f"In {dtype}, each operation agrees alone. The first search that differs: {name}")
    return not any(names for kinds in wrong.values() for names in kinds.values())


def verify(dtype: DTypeLike | None = None) -> bool:
    """Checks one device of each kind, prints the verdicts, and returns whether all agree."""
    print(", ".join(f"{name} {value}" for name, value in hardware.describe().items()))
    agrees = True
    for device in {device.device_kind: device for device in jax.local_devices()[::-1]}.values():
        print(f"\n{device} ({device.device_kind})", flush=True)
        agrees &= _show(measure(device, dtype), stored())
    print("\nAll digests agree." if agrees else "\nThis machine does NOT give the stored bits.")
    return agrees


if __name__ == "__main__":
    print(json.dumps(measure(jax.local_devices()[0]), indent=1))
