"""Reads PTX for instructions whose bits may differ from a CPU's.

The rules are those of NVIDIA's PTX manual. The assembler may fuse a sum or a product unless it has
the rounding modifier `.rn`. Instructions marked `.approx` or `.full` are not correctly rounded.
"""

import collections
import re
from typing import NamedTuple

FLOATS = {"f16", "bf16", "f32", "f64"}
WITHOUT_RESULT = {"st", "red", "bra", "bar", "barrier", "call", "ret"}


class Instruction(NamedTuple):
    opcode: str
    operands: str
    writes: set[str]
    reads: set[str]

    @property
    def words(self):
        return self.opcode.split(".")

    @property
    def is_float(self):
        return bool(FLOATS & {word.removesuffix("x2") for word in self.words})


class Findings(NamedTuple):
    rounded: int  # float sums and products that are rounded alone
    guesses: int  # approximate instructions whose result is used only as an integer
    faults: collections.Counter  # by opcode


def functions(ptx):
    """The instructions of each kernel and of each function that one calls."""
    for text in re.split(r"\.(?:entry|func)\b", re.sub(r"//.*|\.loc\s.*", "", ptx))[1:]:
        statements = re.findall(r"^\s*(?:@!?%\w+\s+)?([a-z][\w.:]*)\s+([^;]*);", text, re.M)
        yield [_instruction(*statement) for statement in statements]


def _instruction(opcode, operands):
    first, rest = re.match(r"(\{[^}]*\}|[^,]*)(.*)", operands, re.S).groups()
    if opcode.split(".")[0] in WITHOUT_RESULT:
        first, rest = "", operands
    return Instruction(
        opcode, operands, *(set(re.findall(r"%\w+", part)) for part in (first, rest))
    )


def is_range_check(instruction):
    """A conversion to an integer comes with tests for NaN and against ±2³¹."""
    is_limit = re.search(r"0f[4C]F000000", instruction.operands)
    return instruction.words[0] == "setp" and bool(is_limit or "nan" in instruction.words)


def is_only_a_guess(approximate, instructions):
    """Whether its result is at most scaled, and then becomes an integer.

    jaxde takes the exact remainder of that integer, and corrects it. The tests of
    numerics/rounding.py show that this gives the right bits from any nearby guess.
    """
    waiting, seen = list(approximate.writes), set()
    while waiting:
        seen.add(register := waiting.pop())
        for user in (other for other in instructions if register in other.reads):
            if user.words[0] in ("mul", "mov", "selp"):
                waiting += user.writes - seen
            elif not (user.opcode == "cvt.rzi.s32.f32" or is_range_check(user)):
                return False
    return True


def examine(ptx):
    rounded, guesses, faults = 0, 0, collections.Counter()
    for instructions in functions(ptx):
        for instruction in filter(lambda each: each.is_float, instructions):
            name, *modifiers = instruction.words
            is_approximate = bool({"approx", "full"} & set(modifiers))
            if name in ("add", "sub", "mul") and "rn" in modifiers and "ftz" not in modifiers:
                rounded += 1
            elif is_approximate and is_only_a_guess(instruction, instructions):
                guesses += 1
            elif is_approximate or name in (
                "add",
                "sub",
                "mul",
                "fma",
                "mad",
                "mma",
                "atom",
                "red",
            ):
                faults[instruction.opcode] += 1
    return Findings(rounded, guesses, faults)


def shared_divisors(hlo):
    """How many quotients XLA has turned into products with a reciprocal.

    Such a product keeps the name of the JAX operation that it came from.
    """
    return len(re.findall(r'= [fb]\S+ multiply\(.*op_name="[^"]*\bdiv"', hlo))
