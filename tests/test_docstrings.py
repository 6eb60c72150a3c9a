"""Every public name has a docstring, and the examples in them run."""

import doctest
import importlib
import inspect
import pkgutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import cli
from jaxde.algorithms.registry import CONSTRUCTORS

PUBLIC = "algorithms analysis operators problems recorders scipy study".split()
FOUND = pkgutil.walk_packages(jaxde.__path__, "jaxde.")
MODULES = [importlib.import_module(each.name) for each in FOUND if "__main__" not in each.name]
EXAMPLES = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]


@pytest.mark.sweep("jaxde.minimize.minimize", "jaxde.store.load.load")
@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name)
def test_an_example_gives_what_it_shows(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = {"jax": jax, "jnp": jnp, "np": np, "jaxde": jaxde, "__name__": "__main__"}
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.quick
def test_every_public_name_has_a_docstring_of_its_own():
    for module in [jaxde, *(getattr(jaxde, name) for name in PUBLIC)]:
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            assert thing.__doc__, thing
            assert not thing.__doc__.startswith(f"{thing.__name__}("), thing  # a generated one
            for name, member in vars(thing).items() if inspect.isclass(thing) else ():
                if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                    assert member.__doc__ or name.startswith("tree_"), (thing, name)


@pytest.mark.quick
@pytest.mark.parametrize(
    "function",
    [
        *CONSTRUCTORS.values(),
        jaxde.algorithms.islands,
        jaxde.algorithms.avoid_large,
        jaxde.minimize,
    ],
)
def test_a_docstring_has_an_example_and_names_each_option(function):
    assert ">>>" in function.__doc__
    described = (jaxde.algorithms.jde if function is jaxde.algorithms.sade else function).__doc__
    options = described[described.index("Args:") :].replace(",", " ").replace(":", " ").split()
    assert set(inspect.signature(function).parameters) <= set(options)


@pytest.mark.quick
def test_every_flag_has_help():
    for command in cli.parser()._subparsers._group_actions[0].choices.values():
        assert [action.dest for action in command._actions if not action.help] == []
