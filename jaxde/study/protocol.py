"""The section that opens a report: what was run, and how."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.study.cell_result import CellResult
from jaxde.study.document import Part, Section, Table, counted
from jaxde.study.folder import Results

_LONG = 12  # rows, above which a table is folded


def box_in_words(bounds: Any) -> str:
    pairs = np.asarray(bounds, float)
    if (pairs == pairs[0]).all():
        return "[{:g}, {:g}]".format(*pairs[0]) + " in each variable"
    shown = " × ".join("[{:g}, {:g}]".format(*pair) for pair in pairs[:6])
    return shown + (" × …" if len(pairs) > 6 else "")


def stop_rule_in_words(algorithm: Algorithm) -> str:
    """The first line of the docstring of its `converged`."""
    converged = type(getattr(algorithm, "inner", algorithm)).converged
    if converged is Algorithm.converged:
        return "max f − min f < 1e-07"
    line = (converged.__doc__ or "Its own").strip().splitlines()[0].rstrip(".")
    return line[0].lower() + line[1:]


def _distinct(words: Iterable[object]) -> str:
    return "; ".join(dict.fromkeys(map(str, words)))


def _by_dim(cells: list[CellResult], key: str, per_dim: bool = False) -> str:
    """A number of `origin`: once if all cells share it, as a multiple of D, or for each D."""
    pairs = sorted({(cell.dim, cell.origin[key]) for cell in cells})
    multiples = {value / dim for dim, value in pairs}
    if len({value for _, value in pairs}) == 1:
        return f"{pairs[0][1]:,}"
    if per_dim and len(multiples) == 1:
        return f"{multiples.pop():,.10g}·D"
    if len(pairs) > len(dict(pairs)):
        values = [value for _, value in pairs]
        return f"{min(values):,} to {max(values):,}"
    return "; ".join(f"{value:,} at D = {dim}" for dim, value in pairs)


def _options(described: dict[str, Any]) -> Iterator[str]:
    for name, value in described.items():
        if name == "settings" and len(value) > 1:
            yield f"{len(value)} competing settings"
        elif name == "settings" or isinstance(value, dict):
            yield from _options(value[0] if name == "settings" else value)
        elif value is not None and name not in ("name", "population"):
            yield f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"


def _stop_rule(cell: CellResult) -> str:
    ftol, own = cell.origin["ftol"], cell.stop_rule or "the algorithm's own rule"
    rule = own if ftol is None else f"max f − min f < {ftol:g}" if ftol else "none"
    steps = {"a restart": cell.origin["restarts"], "a polish": cell.origin["polish"]}
    then = [step for step, is_on in steps.items() if is_on]
    return ", then ".join([rule, *then])


def _goal(cell: CellResult) -> str:
    if cell.target is None:
        return "λf > 4" if cell.has_goal else "not known"
    if cell.f_min is None:
        return f"f ≤ {cell.target[0]:.10g}"
    return f"error ≤ {cell.above_minimum(cell.target).max():.3g}"


def _instances(numbers: list[int]) -> str:
    is_range = len(numbers) > 2 and numbers == list(range(numbers[0], numbers[-1] + 1))
    return f"{numbers[0]} to {numbers[-1]}" if is_range else ", ".join(map(str, numbers))


def _runs(cell: CellResult) -> str:
    count = f"{len(cell.result.fun):,}"
    return f"{count} (instances {_instances(cell.instances)})" if cell.instances else count


def in_brief(results: Results) -> str:
    cells = results.cells
    return (
        f"{counted(len(results.algorithms), 'algorithm')} on {counted(len(results.tasks), 'task')}."
        f" A task is a problem with D variables. Runs on each: {_distinct(map(_runs, cells))}."
        f" Evaluations allowed in a run: {_by_dim(cells, 'max_evals', per_dim=True)}."
        f" Seed {_distinct(c.origin['seed'] for c in cells)},"
        f" in {_distinct(c.origin['dtype'] for c in cells)}."
    )


def _algorithms(results: Results) -> Table:
    rows = []
    for label in results.algorithms:
        cells = results.of(label)
        described = cells[0].origin["algorithm"]
        options = ", ".join([described["name"], *_options(described)])
        sizes = _by_dim(cells, "population"), _by_dim(cells, "max_evals", per_dim=True)
        rows.append([label, *sizes, _distinct(map(_stop_rule, cells)), options])
    header = ["algorithm", "population", "budget", "stop rule", "options"]
    caption = "The algorithms. A run also stops at its budget, and at a target if there is one."
    return Table("algorithms", caption, header, rows, folded=len(rows) > _LONG)


def _problems(results: Results) -> Table:
    functions: dict[str, list[CellResult]] = {}
    for cell in results.cells:
        functions.setdefault(cell.function, []).append(cell)
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, cells in functions.items():
        dims = ", ".join(map(str, sorted({cell.dim for cell in cells})))
        box = _distinct(cell.box or "not stored" for cell in cells)
        facts = dims, box, _distinct(map(_runs, cells)), _distinct(map(_goal, cells))
        alike.setdefault(facts, []).append(name)
    rows = [[", ".join(names), *facts] for facts, names in alike.items()]
    caption = (
        "The problems. The error is the value less the true minimum. λf is the number of the "
        "value's correct digits."
    )
    header = ["problem", "D", "box", "runs", "solved if"]
    return Table("problems", caption, header, rows, folded=len(rows) > _LONG)


def what_is_lacking(results: Results) -> list[str]:
    if not (count := sum(not cell.has_hits for cell in results.cells)):
        return []
    return [
        f"{count} of {counted(len(results.cells), 'cell')} came from an earlier version, which "
        "recorded no first hits and no errors at fixed budgets. There, ERT and the ranks count a "
        "run's evaluations until it stopped, so they depend on the stop rule, and there is nothing "
        "to export. To get them, run the study into a new folder."
    ]


def section(results: Results) -> Section:
    parts: list[Part] = [in_brief(results), *what_is_lacking(results)]
    return Section("Protocol", [*parts, _algorithms(results), _problems(results)])
