"""The objective and the constraints of a job on the host, and how each is to be called."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import numpy as np

from jaxde.aliases import PyTree, UserFunction
from jaxde.inputs.objectives import arguments, copies, residuals
from jaxde.inputs.objectives.constraints import Constraint, Limits
from jaxde.inputs.objectives.host import MARGINS, Host, host
from jaxde.inputs.objectives.host_calls import Arguments
from jaxde.inputs.objectives.objective import Nature
from jaxde.inputs.space.space import Space
from jaxde.numerics.order import mapped


def plain_host(constrained: bool) -> Nature:
    return Nature(on_host=True, has_gradient=False, is_noisy=False, margins=MARGINS * constrained)


def _in_float64(fun: UserFunction) -> UserFunction:
    def call(*args: object) -> object:
        with jax.enable_x64(True):
            return fun(*args)

    return call


@dataclasses.dataclass(frozen=True)
class _Vectors:
    """Calls a function of residuals, and reads them at once. Pools can pickle it."""

    fun: UserFunction
    vectorized: bool

    def __call__(self, x: PyTree, *args: object) -> np.ndarray:
        points = len(jax.tree.leaves(x)[0]) if self.vectorized else None
        return residuals.on_the_host(self.fun(x, *args), points)


@dataclasses.dataclass(eq=False)
class Part:
    """The objective or one constraint."""

    what: str  # its name in error messages
    host: Host
    takes_args: bool
    gate: Limits | None = None  # where these fail, no part without a gate is called
    constraint: Constraint | None = None
    width: int | None = None  # how many values it returns, once that is known
    cache: dict[int, dict[bytes, np.ndarray]] = dataclasses.field(default_factory=dict)  # by run
    scales: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # likewise


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """The objective and constraints of a job in which at least one of them is a `Host`."""

    fun: UserFunction
    constraints: tuple[Constraint, ...]
    space: Space
    args: tuple[PyTree, ...]
    run_args: tuple[PyTree, ...]

    @property
    def is_noisy(self) -> bool:
        return any(part.host.noisy for part in self.parts)

    @functools.cached_property
    def has_residuals(self) -> bool:
        """If so, the objective's part returns those, and not their sum."""
        return residuals.inside(self.fun) is not None

    @property
    def nature(self) -> Nature:
        terms, nature = residuals.inside(self.fun), plain_host(bool(self.constraints))
        if terms is not None and residuals.allow_errors(self.space.dim):
            nature = nature._replace(
                has_residuals=True,
                absolute_sigma=getattr(terms, "absolute_sigma", False),
                has_equality=any(each.has_equality for each in self.constraints),
            )
        return nature._replace(is_noisy=self.is_noisy)

    @functools.cached_property
    def parts(self) -> list[Part]:
        """The objective, and then each constraint."""

        def on_host(fun: UserFunction) -> Host:
            return fun if isinstance(fun, Host) else host(_in_float64(fun))

        own = on_host(self.fun)
        if (terms := residuals.inside(self.fun)) is not None:
            inner = terms.fun if own is self.fun else _in_float64(terms.fun)
            own = dataclasses.replace(own, fun=_Vectors(inner, own.vectorized))
        count, parts = len(self.run_args + self.args), [Part("the objective", own, True)]
        for each in self.constraints:
            gate = each.kept_limits() if isinstance(self.fun, Host) else None
            parts.append(
                Part("a constraint", on_host(each.fun), each.takes(count, self.fun), gate, each)
            )
        return parts

    @functools.cached_property
    def groups(self) -> list[list[Part]]:
        """The parts in the order of their calls. A group shares one pass through a `map`."""
        groups: list[list[Part]] = []
        for part in sorted(self.parts, key=lambda part: part.gate is None):
            last = groups[-1][-1] if groups else None
            if (
                last
                and (last.host.map, last.host.vectorized) == (part.host.map, part.host.vectorized)
                and not (last.gate and last.host.vectorized)
            ):
                groups[-1].append(part)
            else:
                groups.append([part])
        return groups

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether it is one function, called for one point after another with the same `args`."""
        own = self.parts[0].host
        has_extras = self.constraints or self.run_args or own.vectorized or own.cache
        return own.map is map and not has_extras

    @property
    def has_gates(self) -> bool:
        return any(part.gate for part in self.parts)

    def arguments(self, run: int) -> Arguments:
        """Those that follow x."""
        if not self.run_args:
            return self._shared
        own = arguments.opened(mapped(lambda leaf: leaf[run], self.run_args))
        return *map(copies.sealed, own), *self._shared

    @functools.cached_property
    def _shared(self) -> Arguments:
        return tuple(map(copies.sealed, self.args))

    def forget(self, runs: Iterable[int]) -> None:
        """Frees the caches of runs that have ended."""
        for run in runs:
            for part in self.parts:
                part.cache.pop(run, None)
