"""NIST's 27 nonlinear regression sets (StRD), beside SciPy.

python experiments/nist/run.py FOLDER_WITH_THE_DAT_FILES [SOLVER ...]

Each parameter's box runs from 0 to ten times its larger starting value, on the side of its
certified sign. A run succeeds if it reaches the certified residual sum to six digits, or to 1e-20.
The default gets the residuals, and as `relay` their plain sum. `digits` is the
least number of correct digits in a standard deviation, among the runs at the certified point.
"""

import argparse
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import scipy.optimize

import jaxde

_TOKENS = re.compile(r"(b\d|x\d?|y|exp|log|sin|cos|arctan|pi|[\d.+\-*/() ])+")


class Dataset:
    def __init__(self, path: Path) -> None:
        text = path.read_text()
        model = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S)
        residual = " ".join(f"({model[1]}) - ({model[2]})".split()).translate({91: "(", 93: ")"})
        if not _TOKENS.fullmatch(residual):
            raise ValueError(f"{path}: the model is not plain arithmetic")
        self.residual = compile(residual, path.name, "eval")
        table = np.array(
            re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", text, re.M), float
        )
        self.point, self.deviations = table[:, 2:].T
        reach = 10 * abs(table[:, :2]).max(1) * np.sign(table[:, 2])
        self.bounds = np.sort(np.stack([0 * reach, reach], 1))
        self.certified = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
        names, *rows = text.rpartition("Data:")[2].strip().splitlines()
        self.columns = dict(zip(names.split(), np.loadtxt(rows).T, strict=True))

    def residuals(self, b: Any, xp: Any = jnp) -> Any:
        names = {name: getattr(xp, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}
        names |= self.columns | {f"b{j + 1}": b[j] for j in range(len(b))}
        return eval(self.residual, {"__builtins__": {}}, names)

    def squares(self, b: Any, xp: Any = jnp) -> Any:
        return xp.sum(self.residuals(b, xp) ** 2)

    def digits(self, result: jaxde.Result) -> float:
        """Other runs have found an alias of the certified point, as with its terms swapped."""
        is_there = np.isclose(result.x, self.point, rtol=1e-3, atol=0).all(1)
        errors = abs(result.stderr[is_there] / self.deviations - 1)
        return round(-np.log10(errors.max()), 1) if is_there.any() else np.nan

    def share_solved(self, values: Any) -> float:
        return 100 * np.mean(np.array(values) - self.certified <= max(1e-6 * self.certified, 1e-20))


def with_jaxde(
    data: Dataset, everyone: list[Dataset], solver: str, runs: int, **options: Any
) -> jaxde.Result:
    """On the sum, sets with as many parameters share a compilation."""
    if solver == "residuals":
        return jaxde.minimize(jaxde.residuals(data.residuals), data.bounds, runs=runs, **options)
    alike = [other for other in everyone if len(other.bounds) == len(data.bounds)]

    def squares(b: jax.Array, which: jax.Array) -> jax.Array:
        return jax.lax.switch(which, [other.squares for other in alike], b)

    options |= {"args": (alike.index(data),), "runs": runs, "algorithm": solver}
    return jaxde.minimize(squares, data.bounds, **options)


def with_scipy(data: Dataset, runs: int, **options: Any) -> list[float]:
    options |= {"args": (np,), "maxiter": 20_000 // 15 - 1}
    with warnings.catch_warnings(action="ignore"):
        search = scipy.optimize.differential_evolution
        return [search(data.squares, data.bounds, rng=k, **options).fun for k in range(runs)]


def measure(data: Dataset, everyone: list[Dataset], solver: str, runs: int) -> dict[str, float]:
    if solver in TOLERANCES:
        values = with_scipy(data, runs, tol=TOLERANCES[solver])
        return {"runs": runs, "solved": data.share_solved(values)}
    result = with_jaxde(data, everyone, solver, runs)
    is_wrong = np.array([not data.share_solved([value]) for value in result.fun])
    return {
        "runs": runs,
        "solved": data.share_solved(result.fun),
        "wrong_with_success": 100 * np.mean(is_wrong & result.success),
        "mean_nfev": result.nfev.mean(),
        "digits": data.digits(result) if solver == "residuals" else np.nan,
    }


TOLERANCES = {"scipy": 0.01, "scipy_tol_1e-10": 1e-10}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("solvers", nargs="*", default=["residuals", "relay", *TOLERANCES])
    parser.add_argument("--runs", type=int, default=20)
    options, path = parser.parse_args(), Path(__file__).with_name("results.csv")
    sets = {each.stem: Dataset(each) for each in sorted(options.folder.glob("*.dat"))}
    for solver in options.solvers:
        rows = {}
        for name, data in sets.items():
            rows[solver, name] = measure(data, list(sets.values()), solver, options.runs)
            print(solver, name, *(f"{v:.1f}" for v in rows[solver, name].values()), flush=True)
        table = pandas.DataFrame(rows).T.rename_axis(["solver", "set"])
        print(table.mean().round(1).to_string())
        stored = pandas.read_csv(path, index_col=[0, 1]).drop(solver, errors="ignore")
        pandas.concat([stored, table]).sort_index().to_csv(path, float_format="%.6g")
