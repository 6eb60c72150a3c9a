"""A kernel for a host objective. Python loops, and evaluates between `ask` and `tell`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.aliases import PyTree
from jaxde.batch.kernel import Block, Evaluator, Flat, Kernel, Report
from jaxde.objectives.objective import Measured
from jaxde.search.task import Run

_LARGEST_PACKED = 256  # elements in one lane


class _Packing:
    """Joins the small leaves of a pytree by dtype. Each array costs a call some microseconds."""

    def __init__(self, example: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(example)
        groups: dict[object, list[int]] = {}
        for k, leaf in enumerate(self._leaves):
            groups.setdefault(leaf.dtype if leaf.size <= _LARGEST_PACKED else k, []).append(k)
        self._groups = list(groups.values())

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [jnp.concatenate([jnp.ravel(leaves[k]) for k in group]) for group in self._groups]

    def unpack(self, packed: Flat) -> Any:
        leaves = list(self._leaves)
        for group, joined in zip(self._groups, packed, strict=True):
            ends = np.cumsum([leaves[k].size for k in group]).tolist()
            for k, end in zip(group, ends, strict=True):
                leaves[k] = joined[end - leaves[k].size : end].reshape(leaves[k].shape)
        return jax.tree.unflatten(self._structure, leaves)


class HostKernel(Kernel):
    def _compile(self, shared: list[jax.ShapeDtypeStruct], block: Block) -> None:
        def asking(shared: list[Array], own: list[Array], run: Run) -> tuple[Run, Array, Array]:
            return self.stage.ask(self._task(shared, own), run)

        own = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in block.own]
        run = self._run.unflatten(self.run_layout)
        asked, points, _ = jax.eval_shape(asking, shared, own, run)
        told, pending = _Packing(run), _Packing(asked)

        def load(shared: list[Array], block: Block) -> Flat:
            return told.pack(self._load(self._task(shared, block.own), block))

        def ask(shared: list[Array], lane: tuple[list[Array], Flat]) -> tuple[Flat, Array, Array]:
            run, points, live = asking(shared, lane[0], told.unpack(lane[1]))
            return pending.pack(run), points, live

        def tell(
            shared: list[Array], lane: tuple[list[Array], Flat, Measured]
        ) -> tuple[Flat, Array]:
            values = lane[2] if self._margins else lane[2].fitness
            run = self.stage.tell(self._task(shared, lane[0]), pending.unpack(lane[1]), values)
            return told.pack(run), run.running

        def report(shared: list[Array], lane: tuple[list[Array], Flat]) -> Report:
            return self._report(self._task(shared, lane[0]), told.unpack(lane[1]), jnp.int32(0))

        self._margins = self.stage.margins
        column = jax.ShapeDtypeStruct(points.shape[:1], points.dtype)
        margins = jax.ShapeDtypeStruct((len(points), self._margins), points.dtype)
        fitness = jax.tree.map(lambda _: column, run.outcome.fitness)
        self._seen = self._by_lane(Measured(fitness, margins if self._margins else None))
        packed, waiting = self._by_lane(
            (jax.eval_shape(told.pack, run), jax.eval_shape(pending.pack, asked))
        )
        self._begin = self._over_lanes(load, shared, block)
        self._ask = self._over_lanes(ask, shared, (block.own, packed))
        self._tell = self._over_lanes(tell, shared, (block.own, waiting, self._seen))
        self._end = self._over_lanes(report, shared, (block.own, packed))

    def __call__(
        self, shared: Flat, block: Block, limit: int, slack: int, evaluate: Evaluator
    ) -> Report:
        """Runs one block. `evaluate` is called only with the points that need a value."""
        runs, steps, idled, error = self._begin(shared, block), 0, 0, None
        own, lanes = jax.device_put(block.own, runs[0].sharding), np.count_nonzero(block.occupied)
        try:
            while True:
                asked, points, live = self._ask(shared, (own, runs))
                values = self._values(np.asarray(points), np.asarray(live), evaluate)
                runs, running = self._tell(shared, (own, asked, values))
                busy = np.count_nonzero(np.asarray(running))
                steps, idled = steps + 1, idled + int(lanes - busy)
                if not busy or steps >= limit or idled > slack:
                    break
        except BaseException as caught:  # the driver raises it, once the whole steps are entered
            error = caught
        return self._end(shared, (own, runs))._replace(steps=steps, error=error)

    def _values(self, points: np.ndarray, live: np.ndarray, evaluate: Evaluator) -> Measured:
        values = jax.tree.map(lambda s: np.full(s.shape, np.nan, s.dtype), self._seen)
        if live.any():
            found = evaluate(points[live], np.nonzero(live)[0], self._margins)
            for table, column in zip(*map(jax.tree.leaves, (values, found)), strict=True):
                with np.errstate(over="ignore"):
                    table[live] = column
        return values
