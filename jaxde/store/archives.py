"""The archives of a checkpoint: what the ledger holds of a range of runs, as named arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde import migrations
from jaxde.aliases import Shape
from jaxde.files import Header
from jaxde.inputs.space.logarithms import Ranges
from jaxde.inputs.space.space import Space
from jaxde.outcome import DONE, Outcome
from jaxde.store.ledger import Leaves, Ledger

FORMAT = 2
# For each table of the ledger: its key in the header, and how the names of its arrays begin.
_TABLES = {
    "parked": ("unfinished", "state"),
    "endings": ("endings", "ending"),
    "glimpses": ("glimpses", "glimpse"),
}


def names(layout: Outcome) -> list[str]:
    return [f"outcome{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(layout)]


def box(space: Space, part: range) -> dict[str, np.ndarray]:
    """What `load` needs to give the points of these runs in the user's units, and `on_bound`."""
    sides = {"low": space.low, "high": space.high, "integer": space.integer, "logs": space.logs}
    rows = slice(part.start, part.stop) if space.low.ndim > 1 else slice(None)
    sides |= {"low": space.low[rows], "high": space.high[rows]}
    return {f"box.{name}": np.asarray(side) for name, side in sides.items() if side is not None}


def space_of(arrays: Mapping[str, Any]) -> Space | None:
    """That of an archive's runs, as flat vectors. 0.1 and 0.2 stored none."""
    if "box.low" not in arrays:
        return None
    sides: Any = {name: arrays.get(f"box.{name}") for name in ("low", "high", "integer")}
    logs = Ranges(*arrays["box.logs"]) if "box.logs" in arrays else None
    return Space(**sides, logs=logs, structure=None, shapes=())


class Copy(NamedTuple):
    """Of the ledger's changed parts, to be written while the workers go on."""

    rows: Mapping[range, tuple[Leaves, np.ndarray, np.ndarray]]  # outcomes, levels and revisions
    tables: dict[str, dict[int, Leaves]]
    evaluated: dict[int, np.ndarray]

    @classmethod
    def of(cls, ledger: Ledger, parts: list[range]) -> "Copy":
        """The caller holds the lock."""
        rows = {
            part: (
                [leaf[part.start : part.stop].copy() for leaf in ledger.leaves],
                ledger.level[part.start : part.stop].copy(),
                ledger.revision[part.start : part.stop].copy(),
            )
            for part in parts
        }
        parked, glimpses = ledger.unfinished()
        tables = {"parked": parked, "endings": dict(ledger.endings), "glimpses": glimpses}
        return cls(rows, tables, dict(ledger.evaluated))

    def packed(self, part: range, names: list[str]) -> tuple[Header, dict[str, np.ndarray]]:
        outcomes, levels, revisions = self.rows[part]
        arrays, header = dict(zip(names, outcomes, strict=True)), {}
        arrays |= {"level": levels, "revision": revisions}
        for table, (key, prefix) in _TABLES.items():
            by_shape: dict[tuple[Shape, ...], list[int]] = {}
            entries = {run: list(own) for run, own in self.tables[table].items() if run in part}
            for run, leaves in entries.items():
                by_shape.setdefault(tuple(leaf.shape for leaf in leaves), []).append(run)
            header[key] = [([r - part.start for r in runs], len(s)) for s, runs in by_shape.items()]
            for group, (shapes, runs) in enumerate(by_shape.items()):
                for k in range(len(shapes)):
                    arrays[f"{prefix}{group}.{k}"] = np.stack([entries[run][k] for run in runs])
        steps = {run - part.start: step for run, step in self.evaluated.items() if run in part}
        arrays |= {f"evaluated{index}": step for index, step in steps.items()}
        return header | {"evaluated": list(steps)}, arrays


def overlap(ledger: Ledger, start: int, arrays: Mapping[str, np.ndarray]) -> range:
    """The runs that are in this process's share and in an archive that begins at `start`."""
    stop = start + len(arrays["inputs"])
    return range(max(start, ledger.share.start), min(stop, ledger.share.stop))


def _grown(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Rows of a record, with the slots that a larger budget has added."""
    if values.ndim < 2 or values.ndim != like.ndim or values.shape[1] >= like.shape[1]:
        return values
    widths = [(0, 0), (0, like.shape[1] - values.shape[1]), *[(0, 0)] * (values.ndim - 2)]
    return np.pad(values, widths)


def _as_results(
    header: Header, arrays: Mapping[str, np.ndarray], likes: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """An archive of another revision, whose memory means nothing now except for the noise."""
    blank = {
        name: np.zeros((len(arrays["inputs"]), *like.shape[1:]), like.dtype)
        for name, like in likes.items()
        if name.startswith("outcome.memory") and name not in {"outcome.memory.noise"} & set(arrays)
    }
    first = migrations.statuses_of_revision_0(header["job"], arrays)
    status = np.where(arrays["revision"] == 0, first, arrays["outcome.status"])
    return {**arrays, **blank, "outcome.status": status}


def adopt(ledger: Ledger, start: int, header: Header, arrays: Mapping[str, np.ndarray]) -> None:
    """Takes the runs that are further on in an archive than in the ledger.

    Of another revision of the algorithm it takes only finished runs, without the policy's memory.
    """
    own, arrays = overlap(ledger, start, arrays), migrations.archive(header, arrays)
    runs = np.arange(own.start, own.stop)
    stored = [name for name in arrays if name.startswith("outcome")]
    likes = dict(zip(names(ledger.outcomes), ledger.leaves, strict=True))
    level, revision = arrays["level"][runs - start], arrays["revision"][runs - start]
    nfev, before = arrays["outcome.nfev"][runs - start], ledger.outcomes.nfev[runs]
    is_higher = level > ledger.level[runs]
    is_open = (level == ledger.level[runs]) & (ledger.outcomes.stage[runs] != DONE)
    ahead = is_higher | (is_open & (nfev >= before))
    is_foreign = revision != ledger.current_revision
    ahead &= ~is_foreign | (arrays["outcome.stage"][runs - start] == DONE)
    if migrations.revision(header["job"]["same"]["algorithm"]) != ledger.current_revision:
        header, arrays = {}, _as_results(header, arrays, likes)
    tables: list[dict[int, Any]] = [*(getattr(ledger, name) for name in _TABLES), ledger.evaluated]
    for table in filter(None, tables):
        for run in runs[ahead & (is_higher | (nfev > before))].tolist():
            table.pop(run, None)
    for name, leaf in likes.items():
        leaf[runs[ahead]] = _grown(arrays[name][runs[ahead] - start], leaf)
    ledger.level[runs[ahead]] = level[ahead]
    ledger.revision[runs[ahead]] = revision[ahead]

    def is_taken(run: int) -> bool:
        return run in own and bool(ahead[run - own.start])

    for name, (key, prefix) in _TABLES.items():
        for group, (indices, count) in enumerate(header.get(key, ())):
            leaves = [arrays[f"{prefix}{group}.{k}"] for k in range(count)]
            if name == "glimpses":
                by_name = dict(zip(stored, leaves, strict=True))
                leaves = [_grown(by_name[each], leaf) for each, leaf in likes.items()]
            else:  # a flat `Run` ends with its outcome, and one flag
                for k, each in enumerate(stored, count - 1 - len(stored)):
                    leaves[k] = _grown(leaves[k], likes.get(each, leaves[k]))
            for row, run in enumerate(start + index for index in indices):
                if is_taken(run):
                    getattr(ledger, name)[run] = [leaf[row] for leaf in leaves]
    for index in header.get("evaluated", ()):
        if is_taken(start + index):
            ledger.evaluated[start + index] = arrays[f"evaluated{index}"]
