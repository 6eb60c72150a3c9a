"""A hint for a loop of calls that each compile anew."""

import warnings

from jaxde.numerics.program import Program

_CALLS_BEFORE_A_HINT = 3


class RecompilationWarning(Warning):
    """It costs only time, so it is no `UserWarning`."""


class Recompilations:
    """Notices calls in a row whose objectives differ only in a number that is written into them."""

    def __init__(self) -> None:
        self._form, self._digests = "", set[str]()

    def note(self, program: Program) -> None:
        described = program.description
        if described.form != self._form:
            self._form, self._digests = described.form, set()
        if described.digest not in self._digests and len(self._digests) < _CALLS_BEFORE_A_HINT:
            self._digests.add(described.digest)
            if len(self._digests) == _CALLS_BEFORE_A_HINT:
                warnings.warn(
                    "these calls differ only in a Python number inside the objective, and each is "
                    "compiled anew. Pass that number in args to compile once, or all of them in "
                    "run_args to make one call",
                    RecompilationWarning,
                    stacklevel=3,
                )
