"""The user's JAX functions as one function of a flat point, and the form in which they get data."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike, DTypeLike

from jaxde import checks
from jaxde.aliases import PyTree, UserFunction
from jaxde.inputs.objectives import arguments, integers, residuals, resolution, scales
from jaxde.inputs.objectives.constraints import Constraint, folded_margins, ranked
from jaxde.inputs.objectives.host import RESIDUALS, describe_return
from jaxde.inputs.objectives.noisy import Noisy
from jaxde.inputs.space import logarithms
from jaxde.inputs.space.space import Space
from jaxde.numerics.jaxprs import equations
from jaxde.numerics.least_squares import dot
from jaxde.numerics.order import Named, in_order, mapped, order_of
from jaxde.numerics.program import evaluated, lift, numeric_part

_MOST_MARGINS = 256
_RUNS_AT_ONCE = 1024  # whose constraints are looked at, to bound the memory
_ON_BITS = "xor", "shift_", "population_count", "clz", "bitcast", "random_"

Scales = list[Any]
"""Of each constraint, or None where the usual tolerance holds."""


@dataclasses.dataclass(frozen=True)
class Calling:
    """How the functions are called. `floats` and `widened` count the leaves of all arguments."""

    fun: UserFunction
    constraints: Sequence[Constraint]
    space: Space
    run_args: tuple[PyTree, ...]  # of all runs
    args: tuple[PyTree, ...]
    with_margins: bool
    kind_of_dict: type = Named
    floats: frozenset[int] = frozenset()
    widened: frozenset[int] = frozenset()
    own_scales: Scales = dataclasses.field(default_factory=list)  # with a run axis
    shared_scales: Scales = dataclasses.field(default_factory=list)

    @property
    def key(self) -> np.ndarray | None:
        functions = self.fun, *(each.fun for each in self.constraints)
        return np.zeros(2, np.uint32) if any(isinstance(f, Noisy) for f in functions) else None

    @property
    def by_run(self) -> tuple[PyTree, Scales]:
        return self.run_args, self.own_scales

    def lifted(self) -> tuple[ClosedJaxpr, list[Any]]:
        """The trace of `outputs` for the first run, and its constants and inputs."""
        x = np.zeros(self.space.dim, self.space.low.dtype)
        own = mapped(lambda leaf: leaf[0], self.by_run)
        return lift(self.outputs, x, own, self.args, self.key)[:2]

    def outputs(
        self, x: Array, own: tuple[PyTree, Scales], args: PyTree, words: Array | None
    ) -> list[Array]:
        """The value, any violation and any margins; for residuals, then their count and they."""
        call, terms = self._caller(x, own[0], args, words), residuals.inside(self.fun)
        if terms is None:
            value, last = _scalar(call(self.fun, True), x.dtype), []
        else:
            inner = Noisy(terms.fun) if isinstance(self.fun, Noisy) else terms.fun
            vector, count = residuals.as_vector(call(inner, True), x.dtype)
            value, last = dot(vector, vector), [count, vector]
        excess, margins = [], []
        for each, scale in itertools.zip_longest(self.constraints, own[1] or self.shared_scales):
            values = self._values(each, call, x.dtype)
            excess.append(each.excess(values, jnp, scale).sum())
            margins += [each.margins(values, jnp, scale)] if self.with_margins else []
        outputs = [value]
        if excess:
            outputs.append(ranked(sum(excess[1:], excess[0]), self.constraints, margins, jnp))
        outputs += [folded_margins(margins, _MOST_MARGINS, jnp)] if margins else []
        return outputs + last

    def _caller(
        self, x: Array, own: PyTree, args: PyTree, words: Array | None
    ) -> Callable[[UserFunction, bool], object]:
        """It calls a function at `x`, with the further arguments or without."""
        space, places = self.space, itertools.count()
        if space.logs is not None:
            x = logarithms.decoded(x, space.low, space.high, space.logs, jnp)

        def read(leaf: Any) -> object:
            place = next(places)
            if place in self.floats:
                return leaf.astype(x.dtype)
            return leaf.astype(int) if place in self.widened else leaf

        given = space.unflatten(x), *arguments.opened(mapped(read, (*own, *args)))
        point, *extra = in_order(given, order_of(given), self.kind_of_dict)
        key = [] if words is None else [jax.random.wrap_key_data(words, impl="threefry2x32")]

        def call(fun: UserFunction, with_arguments: bool) -> object:
            return fun(
                point, *(key if isinstance(fun, Noisy) else ()), *(extra if with_arguments else ())
            )

        return call

    def _takes_arguments(self, constraint: Constraint) -> bool:
        return constraint.takes(len(self.run_args + self.args), self.fun)

    def _values(self, constraint: Constraint, call: Callable[..., object], dtype: Any) -> Array:
        returned = call(constraint.fun, self._takes_arguments(constraint))
        constraint.require_numbers(returned)
        return _vector(returned, dtype)

    def whole_numbers(self) -> list[int]:
        """The places of the leaves that hold some, and would lose nothing as floats."""
        found = []
        for k, (path, leaf) in enumerate(jax.tree.leaves_with_path((*self.run_args, *self.args))):
            is_x = arguments.place("args", path).startswith("xdata")
            is_words = path[-1] == jax.tree_util.GetAttrKey("words")
            if integers.is_whole(leaf, "iub" if is_x else "iu") and not is_words:
                found += [k] if resolution.suits_floats(leaf, self.space.low.dtype) else []
        return found

    def with_scales(self) -> "Calling":
        """With those of its equalities, unless all are known to be 1."""
        if not any(each.follows_its_scale for each in self.constraints):
            return self
        takes = any(map(self._takes_arguments, self.constraints))
        box = self.space.low, self.space.high
        is_by_run = self.space.low.ndim > 1 or (takes and bool(jax.tree.leaves(self.run_args)))

        def of_run(own: PyTree, low: Array, high: Array, args: PyTree) -> Scales:
            def at(x: Array, constraint: Constraint) -> Array:
                return self._values(constraint, self._caller(x, own, args, self.key), x.dtype)  # type: ignore[arg-type]

            points = dataclasses.replace(self.space, low=low, high=high).fixed_points()
            return [
                scales.of(c, jax.vmap(functools.partial(at, constraint=c))(points), jnp)
                if c.follows_its_scale
                else None
                for c in self.constraints
            ]

        def of_runs(own: PyTree, low: Array, high: Array, args: PyTree) -> Scales:
            runs, rebuild = numeric_part((own, *([low, high] if low.ndim > 1 else [])))

            def of_row(row: list[Array]) -> Scales:
                own, *sides = rebuild(row)
                return of_run(own, *(sides or [low, high]), args)  # type: ignore[call-arg]

            return jax.lax.map(of_row, runs, batch_size=min(len(runs[0]), _RUNS_AT_ONCE))

        own = self.run_args if is_by_run else mapped(lambda leaf: leaf[0], self.run_args)
        inputs = mapped(_held_still, (own, *box, self.args))
        found = evaluated(of_runs if is_by_run else of_run, *inputs, rewrite=True)
        if not checks.is_traced(found):
            found = jax.device_get(found)
            found = [None if each is None or (each == 1).all() else each for each in found]
        if not jax.tree.leaves(found):
            return self
        if is_by_run:
            return dataclasses.replace(self, own_scales=found)
        return dataclasses.replace(self, shared_scales=jax.lax.stop_gradient(found))


def _held_still(leaf: Any) -> object:
    return jax.lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf


class Settled(NamedTuple):
    calling: Calling
    jaxpr: ClosedJaxpr
    inputs: list[Any]


def settled(given: Calling) -> Settled:
    """The first form of the data that the functions take. `given` has them as the user gave them.

    Tables are traced, or else are constants. A dict keeps its order even through `jit`, or else is
    a plain one. If no form works, the error is that of traced tables and plain dicts.
    """
    dtype, errors = given.space.low.dtype, []
    run_args = arguments.for_jax("run_args", given.run_args, dtype)
    has_tables = any(map(arguments.is_table, jax.tree.leaves(given.args)))
    has_order = given.space.order or order_of((given.run_args, given.args))
    for as_constants in (False, True) if has_tables else (False,):
        args = arguments.for_jax("args", given.args, dtype, as_constants)
        for kind in (Named, dict) if has_order else (dict,):
            try:
                return _with_floats(
                    dataclasses.replace(given, run_args=run_args, args=args, kind_of_dict=kind)
                )
            except Exception as error:
                errors += [(error, args)] if kind is dict else []
    cause, args = errors[0]
    arguments.blame(cause, run_args=run_args, args=args)
    if has_tables and isinstance(cause, AttributeError):
        cause.add_note(
            "A JAX objective gets a pandas table as arrays. Do the work of pandas before the call, "
            "or use jaxde.host(fun)."
        )
    raise cause


def _with_floats(calling: Calling) -> Settled:
    """Whole numbers are floats where they can be, and else as wide as they can be."""

    def attempt(**changes: Any) -> Settled:
        changed = dataclasses.replace(calling, **changes)
        return Settled(changed, *changed.lifted())

    places = calling.whole_numbers()
    floats, found = integers.as_many_as_possible(lambda some: attempt(floats=some), places)
    leaves, widest = jax.tree.leaves((*calling.run_args, *calling.args)), jnp.result_type(int)
    narrow = [k for k in places if k not in floats and leaves[k].dtype not in (bool, widest)]
    # Work on bits may rely on their number.
    if not narrow or any(e.primitive.name.startswith(_ON_BITS) for e in equations(found.jaxpr)):
        return found
    return integers.as_many_as_possible(lambda some: attempt(floats=floats, widened=some), narrow)[
        1
    ]


def _is_real(value: Any) -> TypeGuard[ArrayLike]:
    numeric = isinstance(value, jax.Array | np.ndarray | np.generic | float | int)
    return numeric and not jnp.iscomplexobj(value)


def _scalar(value: object, dtype: DTypeLike) -> Array:
    if not _is_real(value) or np.size(value) != 1:
        is_vector = getattr(value, "size", 1) > 1 or type(value) is list
        raise TypeError(
            f"the objective must return one real number, but returned {describe_return(value)}"
            + (RESIDUALS if is_vector else "")
        )
    return jnp.asarray(value, dtype).reshape(())


def _vector(values: PyTree, dtype: DTypeLike) -> Array:
    leaves = jax.tree.leaves(values)
    if not leaves or not all(map(_is_real, leaves)):
        raise TypeError(
            f"a constraint must return real numbers, but returned {describe_return(values)}"
        )
    return jnp.concatenate([jnp.asarray(leaf, dtype).ravel() for leaf in leaves])
