import pytest
from helpers import python

from jaxde.inputs.objectives import python_code
from jaxde.problems.user_file import load_function

pytestmark = pytest.mark.quick

START = "import dataclasses, functools, pathlib, threading, types\nimport numpy as np\n"
SOURCES = [
    "C = [VALUE]\ndef f(x):\n    return sum(x[i] - C[i] for i in range(1))",
    "def f(x, c=np.array([VALUE]), *, d=0):\n    return x - c",
    "P = types.SimpleNamespace(c={'a', 'b', 'VALUE'}, lock=threading.Lock())\nf = lambda x: P.c",
    "f = functools.partial(np.add, VALUE)",
    "def g(n):\n    return g(n - 1) if n else VALUE\nf = lambda x: g(3)",
    "@functools.cache\ndef g():\n    return VALUE\nf = np.vectorize(lambda x: g())",
    "@dataclasses.dataclass\nclass M:\n    c: int = 1\n    @property\n    def d(self):\n"
    "        return VALUE\n    def loss(self, x):\n        return self.d\nf = M().loss",
    "import neighbour\nneighbour.C = VALUE\nf = lambda x: neighbour.g(x)",
    "import neighbour as n\nn.D = VALUE\ndef f(x):\n    from neighbour import D\n    return D",
    "def loss(x):\n    return loss.c\nloss.c = types.MappingProxyType({'c': VALUE})\nf = loss",
    "class W:\n    def __call__(self, x):\n        return self.c\n"
    "f = functools.update_wrapper(W(), abs)\nf.c = VALUE",
    "from scipy.stats import norm\nf = lambda x: norm.logpdf(x, VALUE).other",
]


def digest_of(folder, source):
    (folder / "neighbour.py").write_text("def g(x):\n    return C\n")
    (folder / "model.py").write_text(START + source)
    return python_code.digest(load_function("model.py:f", folder))


@pytest.mark.parametrize("source", SOURCES)
def test_it_follows_what_the_function_reaches_and_nothing_else(tmp_path, source):
    first = digest_of(tmp_path, source.replace("VALUE", "1"))
    assert digest_of(tmp_path, "# a remark\nother = 3\n" + source.replace("VALUE", "1")) == first
    assert digest_of(tmp_path, source.replace("VALUE", "2")) != first


@pytest.mark.long
def test_it_is_the_same_in_another_process(tmp_path):
    pieces = (s.replace("VALUE", "1") + "\nfound.append(f)" for s in SOURCES)
    expected = digest_of(tmp_path, "\n".join(["found = []", *pieces, "f = lambda x: found"]))
    script = f"""
from jaxde.inputs.objectives import python_code
from jaxde.problems.user_file import load_function
print(python_code.digest(load_function({str(tmp_path / "model.py:f")!r})))
"""
    assert python("-c", script, PYTHONHASHSEED="7").strip() == expected
