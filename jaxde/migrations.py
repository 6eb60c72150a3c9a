"""What earlier releases stored, in today's terms.

    release  result  checkpoint  study  the default
    0.1      1       1           1      `coshade`, which counts as revision 0 of `relay`
    0.2      1       2           1      revision 1
    0.3      1       2           1      revision 2, under the name `relay2`

Under `ftol`, the default of all three was `coshade`.

Each function passes today's data through unchanged. tests/promises has files from each release.
"""

import hashlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxde.aliases import JsonObject
from jaxde.inputs.space.fitness import Fitness
from jaxde.outcome import Status

# Results


def result_outlines(header: JsonObject) -> JsonObject:
    """0.3 stored the fields that it added under a key of their own."""
    return header["fields"] | header.get("later fields", {})


def let_pickles_find(result_class: type) -> None:
    """Under the modules that held `Result` in 0.1, and in 0.2 and 0.3."""
    for name in ("jaxde.search", "jaxde.search.result", "jaxde.jobs", "jaxde.jobs.result"):
        vars(sys.modules.setdefault(name, ModuleType(name)))["Result"] = result_class


# Options, as a result's origin and a checkpoint's description hold them

_REVISIONS = {"relay": 1, "relay2": 2, "local": 1}
_RENAMED = {("relay2", "relay"), ("sade", "jde"), ("sade_islands", "jde_islands")}


def revision(algorithm: JsonObject) -> int:
    """Only the default and `local` have revisions. All others are at 0 for ever."""
    name = algorithm["name"]
    return algorithm.get("revision", _REVISIONS[name]) if name in _REVISIONS else 0


def options(stored: JsonObject, version: str, present: JsonObject) -> JsonObject:
    """The options that jaxde `version` stored, ready to be compared with the `present` ones."""
    if not _is_before(version, 4):
        return stored
    algorithm = stored["algorithm"]
    was_coshade = _is_before(version, 2) or stored["ftol"] is not None
    if was_coshade and (algorithm["name"], present["algorithm"]["name"]) == ("coshade", "relay"):
        algorithm = algorithm | {"name": "relay", "revision": 0}
    updated = stored | {"algorithm": _algorithm(algorithm, present["algorithm"])}
    if isinstance(stored["polish"], dict) and stored["polish"]["optimizer"]:  # hashed otherwise
        optimizer = isinstance(present["polish"], dict) and present["polish"]["optimizer"]
        updated["polish"] = stored["polish"] | {"optimizer": optimizer or "another"}
    return updated


def _algorithm(stored: JsonObject, present: JsonObject) -> JsonObject:
    names, updated = (stored["name"], present["name"]), dict(stored)
    if names in _RENAMED:
        updated["name"] = present["name"]
    if updated["name"] in _REVISIONS:
        updated["revision"] = revision(stored)
    if "inner" in stored and "inner" in present:
        updated["inner"] = _algorithm(stored["inner"], present["inner"])
    return updated


def _is_before(version: str, minor: int) -> bool:
    return tuple(map(int, version.split(".")[:2])) < (0, minor)


# Checkpoints


def job(stored: JsonObject, present: JsonObject) -> JsonObject:
    """A checkpoint's description, ready to be compared with the `present` one.

    A hash that is no longer made stays under `traced`, where it cannot match. The objective's
    values then decide whether it is the same.
    """
    version = stored["versions"]["jaxde"]
    if not _is_before(version, 4):
        return stored
    same: JsonObject = {"residuals": False}
    same |= options(stored["same"], version, present["same"])
    traced = dict(stored["traced"])
    if "objective's trace" in traced:
        traced.pop("objective", None)
    if "optimiser" in traced and not _is_before(version, 3):
        same["polish"] = same["polish"] | {"optimizer": f"optax:{traced['optimiser'][:16]}"}
    if "view" in stored and "variables" not in same:
        view = stored["view"]
        same["variables"] = [view["x"], view["shapes"]]
        same["noisy"] = view["origin"].get("noisy", False)
    is_on_host = "objective's tag" in same
    if same["args"] != present["same"]["args"] and (_is_before(version, 3) or not is_on_host):
        traced["args"] = same.pop("args")  # tables were hashed otherwise, and integers kept
    if revision(same["algorithm"]) < _REVISIONS["relay2"]:
        same.pop("exact equalities", None)
    return stored | {"same": same, "traced": traced}


def hashes_plain_rows(job: JsonObject) -> bool:
    """Whether its archives hash a run's arguments for a host function by their plain bytes."""
    return _is_before(job["versions"]["jaxde"], 3)


def table_as_hashed(table: Any) -> bytes:
    """Those bytes, for an argument that has columns."""
    return repr([(name, np.asarray(table[name]).tolist()) for name in table.columns]).encode()


def archive(header: JsonObject, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With each run's `level` and `revision`."""
    runs, algorithm = len(arrays["inputs"]), header["job"]["same"]["algorithm"]
    level, revisions = np.zeros(runs, np.int16), np.full(runs, revision(algorithm), np.int16)
    return {"level": level, "revision": revisions, **arrays}


def statuses_of_revision_0(job: JsonObject, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """`coshade` says CONVERGED of an answer that it could not confirm. `relay` says BUDGET."""
    status = arrays["outcome.status"]
    is_alone = (arrays["outcome.agreeing"] == 1) & (arrays["outcome.generations"] > 1)
    is_unconfirmed = (status == Status.CONVERGED) & is_alone & (job["same"]["ftol"] is None)
    return np.where(is_unconfirmed, Status.BUDGET, status)


def add_glimpses(job: JsonObject, ledger: Any) -> None:
    """Format 1 has none, but an episode's state begins with the same fields of `State`."""
    if job["same"]["integrality"] == hashlib.sha256().hexdigest():  # there are no integers
        for run in ledger.parked.keys() - ledger.glimpses.keys():
            _add_glimpse(ledger, run)


def _add_glimpse(ledger: Any, run: int) -> None:
    state = ledger.parked[run]
    is_constrained = ledger.outcomes.fitness.violation is not None
    if state[0].dtype != np.uint32 or state[0].shape != (2,) or state[5].ndim != 2:
        return  # a polish
    generations, nfev, x, value = state[3:7]
    best, violation = state[8 + is_constrained], state[7] if is_constrained else None
    earlier = jax.tree.map(lambda leaf: leaf[run], ledger.outcomes)
    found = Fitness(value=value[best], violation=None if violation is None else violation[best])
    ranks = [(fitness.violation or 0, fitness.value) for fitness in (found, earlier.fitness)]
    now = (
        earlier.replace(x=x[best], fitness=found)
        if not earlier.nfev or ranks[0] < ranks[1]
        else earlier
    )
    counts = {"nfev": earlier.nfev + nfev, "generations": earlier.generations + generations}
    records = state[-1 - len(ledger.leaves) : -1][
        len(ledger.leaves) - len(jax.tree.leaves(now.record)) :
    ]
    now = now.replace(episodes=earlier.episodes + 1, record=records, **counts)
    ledger.glimpses[run] = jax.tree.leaves(now)
