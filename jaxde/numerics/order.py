"""The order in which users wrote their dicts. JAX sorts the keys whenever it takes one apart."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax

from jaxde.aliases import PyTree

Order: TypeAlias = Sequence[tuple[str, "Order"]]
"""A container's keys as text, each with its own `Order`. It is empty if all dicts are sorted."""


class Named(dict[Any, Any]):
    """A dict that keeps its order through `jit` and `scan`. Its leaves are in JAX's usual order."""


jax.tree_util.register_pytree_with_keys(
    Named,
    lambda named: ([(jax.tree_util.DictKey(k), named[k]) for k in sorted(named)], tuple(named)),
    lambda keys, values: Named(dict.fromkeys(keys) | dict(zip(sorted(keys), values, strict=True))),
)


def order_of(tree: PyTree) -> Order:
    if type(tree) in (dict, Named):
        found = tuple((str(key), order_of(child)) for key, child in tree.items())
        return found if list(tree) != sorted(tree) or any(own for _, own in found) else ()
    if type(tree) in (list, tuple):
        return tuple((str(k), own) for k, child in enumerate(tree) if (own := order_of(child)))
    return ()


def in_order(tree: PyTree, order: Order, kind: Callable[..., Any] = dict) -> PyTree:
    """The tree with its dicts in that order, each as a `kind`."""
    if not order:
        return tree
    orders = dict(order)
    if type(tree) in (list, tuple):
        return type(tree)(in_order(c, orders.get(str(k), ()), kind) for k, c in enumerate(tree))
    if type(tree) not in (dict, Named):
        return tree
    keys = {str(key): key for key in tree}
    if len(keys) < len(tree) or keys.keys() != orders.keys():
        return tree
    return kind({keys[name]: in_order(tree[keys[name]], own, kind) for name, own in order})


def mapped(fun: Callable[[Any], Any], tree: PyTree, is_leaf: Any = None) -> PyTree:
    """What `jax.tree.map` gives, with each dict in the order that it had."""
    return in_order(jax.tree.map(fun, tree, is_leaf=is_leaf), order_of(tree))


def leaves_with_path(tree: PyTree) -> list[tuple[tuple[Any, ...], Any]]:
    """As in JAX, but in the order in which the dicts have them."""
    if type(tree) in (dict, Named):
        children: Any = [(jax.tree_util.DictKey(key), child) for key, child in tree.items()]
    elif type(tree) in (list, tuple):
        children = [(jax.tree_util.SequenceKey(k), child) for k, child in enumerate(tree)]
    else:
        return jax.tree.leaves_with_path(tree)
    return [((key, *path), leaf) for key, each in children for path, leaf in leaves_with_path(each)]
