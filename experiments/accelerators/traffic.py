"""Counts the kernels of one generation, and the bytes that they read and write, in scheduled HLO.

Each operand and result of a kernel counts once and in full, as if there were no cache.
"""

import math
import re
from typing import NamedTuple

import numpy as np

NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")
_ROLES = "body", "to_apply", "branch_computations", "true_computation", "false_computation"


class Operation(NamedTuple):
    size: int  # of its result, in bytes
    kind: str
    operands: set[str]
    attributes: str

    def callees(self, *roles):
        found = re.findall(rf"(?:{'|'.join(roles)})=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(found))

    @property
    def trips(self):
        """None for a loop whose length depends on the data."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return known and int(known[1])


def bytes_of(shape):
    total = 0
    for element, lengths in re.findall(r"(\w+)\[([\d,]*)\]", shape):
        width = 1 if element == "pred" else int(re.sub(r"\D", "", element) or 0) // 8
        total += width * math.prod(map(int, filter(None, lengths.split(","))))
    return total


def parse(hlo):
    """The operations of each computation, by name."""
    computations = {}
    for line in re.sub(r"/\*.*?\*/", "", hlo).splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            operations = computations[header[1]] = {}
        elif step := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)", line):
            name, shape, kind, operands, attributes = step.groups()
            operands = set(re.findall(r"%([\w.-]+)", operands))
            operations[name] = Operation(bytes_of(shape), kind, operands, attributes)
    return computations


def cost(computations, name):
    """Kernels and bytes. A conditional counts as its dearer branch."""
    operations, total = computations[name], np.zeros(2, int)
    for step in operations.values():
        if step.kind in ("while", "call", "conditional"):
            inner = [cost(computations, callee) for callee in step.callees(*_ROLES)]
            total += np.max(inner, 0) * (step.trips or 1)
        elif step.kind not in NO_KERNEL:
            total += 1, step.size + sum(operations[operand].size for operand in step.operands)
    return total


def of_a_generation(hlo):
    """The cost of the search's loop: of the innermost loops with no fixed length, the dearest."""
    computations = parse(hlo)

    def open_loops(name):
        loops = (s for s in computations[name].values() if s.kind == "while" and not s.trips)
        return [body for loop in loops for body in loop.callees("body")]

    innermost = [body for name in computations for body in open_loops(name) if not open_loops(body)]
    return max((cost(computations, body) for body in innermost), key=lambda pair: pair[1])


def of_a_step(hlo, stride):
    """Kernels, bytes and loops of unknown length, in one step of a stage's kernel.

    Its steps are the dearest loop of `stride` passes. Without a stride, the whole kernel counts.
    """
    computations = parse(hlo)
    loops = (s for each in computations.values() for s in each.values() if s.kind == "while")
    bodies = [body for loop in loops if loop.trips == stride for body in loop.callees("body")]
    bodies = bodies if stride else re.findall(r"^ENTRY %(\S+)", hlo, re.MULTILINE)
    dearest = max(bodies, key=lambda body: cost(computations, body)[1])

    def open_loops(name):
        steps = computations[name].values()
        inner = (open_loops(callee) for step in steps for callee in step.callees(*_ROLES))
        return sum(step.kind == "while" and not step.trips for step in steps) + sum(inner)

    return *cost(computations, dearest), open_loops(dearest)
