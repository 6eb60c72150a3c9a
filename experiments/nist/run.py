"""NIST's 27 nonlinear regression sets (StRD), beside SciPy.

python experiments/nist/run.py FOLDER_WITH_THE_DAT_FILES

Each parameter's box runs from 0 to ten times its larger starting value, on the side of its
certified sign. A run succeeds if it reaches the certified residual sum to six digits, or to 1e-20.
The default gets the residuals, and `relay` and `relay2` also get their plain sum. `digits` is the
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
        table = np.array(re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", text, re.M), float)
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
        """Other runs have found an alias of the certified point, such as its terms in another order."""
        is_there = np.isclose(result.x, self.point, rtol=1e-3, atol=0).all(1)
        errors = abs(result.stderr[is_there] / self.deviations - 1)
        return -np.log10(errors.max()) if is_there.any() else np.nan

    def share_solved(self, values: Any) -> float:
        return 100 * np.mean(np.array(values) - self.certified <= max(1e-6 * self.certified, 1e-20))


def with_jaxde(data: Dataset, everyone: list[Dataset], runs: int) -> jaxde.Result:
    """With no options. Sets with as many parameters share a compilation, which changes no bit."""
    alike = [other for other in everyone if len(other.bounds) == len(data.bounds)]

    def squares(b: jax.Array, which: jax.Array) -> jax.Array:
        return jax.lax.switch(which, [other.squares for other in alike], b)

    with jax.enable_x64(True):
        return jaxde.minimize(squares, data.bounds, args=(alike.index(data),), runs=runs)


def with_scipy(data: Dataset, runs: int, **options: Any) -> float:
    options |= {"args": (np,), "maxiter": 20_000 // 15 - 1}
    with warnings.catch_warnings(action="ignore"):
        search = scipy.optimize.differential_evolution
        return data.share_solved(
            [search(data.squares, data.bounds, rng=k, **options).fun for k in range(runs)]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--scipy-runs", type=int, default=2)
    options = parser.parse_args()
    lines, shares = ["set,auto,mean_nfev,scipy,scipy_tol_1e-10"], []
    sets = {path: Dataset(path) for path in sorted(options.folder.glob("*.dat"))}
    for path, data in sets.items():
        result = with_jaxde(data, list(sets.values()), options.runs)
        peers = [with_scipy(data, options.scipy_runs, tol=tol) for tol in (0.01, 1e-10)]
        shares.append([data.share_solved(result.fun), result.nfev.mean(), *peers])
        lines.append(",".join([path.stem, *(f"{value:.0f}" for value in shares[-1])]))
        print(lines[-1], flush=True)
    lines.append(",".join(["mean", *(f"{value:.1f}" for value in np.mean(shares, 0))]))
    Path(__file__).with_name("results.csv").write_text("\n".join([*lines, ""]))
    print(lines[-1])
