"""Reads the text of an optimized HLO module, and counts what a device would run."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_INSTRUCTION = re.compile(r" +(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(, .*)?")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\](\{[^}]*\})?")
_CONTROL = "while", "conditional", "call"
_FREE = "parameter", "constant", "bitcast", "tuple", "get-tuple-element", "opt-barrier", *_CONTROL
_COLLECTIVE = re.compile(r"(all-\w+(-all)?|reduce-scatter|collective-permute)(-start)?")


class Array(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    is_on_chip: bool

    @property
    def bytes(self) -> int:
        bits = 8 if self.dtype == "pred" else int(re.sub(r"\D", "", self.dtype))
        return math.prod(self.shape) * bits // 8


class Instruction(NamedTuple):
    """`inside` is the text between its parentheses, and `attributes` the text after them."""

    results: list[Array]
    kind: str
    inside: str
    attributes: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.inside)

    @property
    def callees(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.attributes.partition("control-predecessors")[0])


class Computation(NamedTuple):
    instructions: dict[str, Instruction]
    root: str


class Module(NamedTuple):
    computations: dict[str, Computation]
    entry: str


def parse(text: str) -> Module:
    computations, entry = {}, ""
    for mark, name, body in re.findall(r"^(ENTRY )?%(\S+) .*\{\n((?: .*\n)*)\}", text, re.M):
        instructions, root = {}, ""
        for line in body.splitlines():
            line = re.split(r", (?:metadata|backend_config|frontend_attributes)=", line)[0]
            if match := _INSTRUCTION.fullmatch(line):
                is_root, own, results, kind, inside, attributes = match.groups()
                instructions[own] = Instruction(_arrays(results), kind, inside, attributes or "")
                root = own if is_root else root
        computations[name] = Computation(instructions, root)
        entry = name if mark else entry
    if not entry:
        raise ValueError("This HLO has no entry computation that can be read.")
    return Module(computations, entry)


def _arrays(types: str) -> list[Array]:
    # A TPU's layout names the memory space, as S(1), unless that is the main memory.
    return [
        Array(dtype, tuple(map(int, re.findall(r"\d+", shape))), "S(" in layout)
        for dtype, shape, layout in _ARRAY.findall(types)
    ]


def count(module: Module) -> dict[str, int]:
    """The body of a loop counts once, and so does each branch."""
    counts = dict.fromkeys(("moved", "kernels", "loops", "copied"), 0)
    for instruction, operands in launched(module, module.entry):
        counts["loops"] += instruction.kind == "while"
        if instruction.kind in _FREE or "ConcatBitcast" in instruction.attributes:
            continue
        if instruction.kind.endswith("-done"):
            # It ends a transfer, which has the main memory on at least one side.
            counts["moved"] += sum(array.bytes for array in instruction.results)
        elif not instruction.kind.endswith("-start"):
            moved = _bytes_moved(module, instruction, operands)
            counts["moved"] += moved
            arrays = [*instruction.results, *(array for each in operands for array in each)]
            # A TPU does arithmetic on single numbers between its kernels.
            counts["kernels"] += instruction.kind == "fusion" or any(a.shape for a in arrays)
            is_transfer = any(array.is_on_chip for array in arrays)
            counts["copied"] += moved // 2 * (_is_copy(module, instruction) and not is_transfer)
    # A TPU's collectives may be inside fusions.
    kinds = [i.kind for c in module.computations.values() for i in c.instructions.values()]
    collectives = [kind for kind in kinds if _COLLECTIVE.fullmatch(kind)]
    gathers = [kind for kind in collectives if not kind.startswith("all-reduce")]
    return counts | {"collectives": len(collectives), "gathers": len(gathers)}


def launched(module: Module, name: str) -> Iterator[tuple[Instruction, list[list[Array]]]]:
    """Each instruction that is not part of a fusion, with the arrays of each of its operands."""
    instructions = module.computations[name].instructions
    for instruction in instructions.values():
        yield instruction, [instructions[operand].results for operand in instruction.operands]
        if instruction.kind in _CONTROL:
            for callee in instruction.callees:
                yield from launched(module, callee)


def _bytes_moved(module: Module, instruction: Instruction, operands: list[list[Array]]) -> int:
    """A kernel reads each operand and writes each result once, but of a slice only that part."""

    def in_memory(arrays: list[Array]) -> int:
        return sum(array.bytes for array in arrays if not array.is_on_chip)

    if instruction.kind == "fusion":
        inner = module.computations[instruction.callees[0]].instructions
        inputs = {n: operands[int(i.inside)] for n, i in inner.items() if i.kind == "parameter"}
    else:
        inner, inputs = {"": instruction}, dict(zip(instruction.operands, operands, strict=True))

    def size(name: str) -> int:
        return sum(array.bytes for array in inputs.get(name) or inner[name].results)

    moved = in_memory(instruction.results)
    for name, arrays in inputs.items():
        read = 0
        for user in (each for each in inner.values() if name in each.operands):
            if user.kind in ("slice", "dynamic-slice") and user.operands[0] == name:
                read += user.results[0].bytes
            elif user.kind == "dynamic-update-slice" and user.operands[0] == name:
                moved -= bool(in_memory(arrays)) * (size(name) - size(user.operands[1]))
            else:
                read += size(name)
        moved += min(read, in_memory(arrays))
    return moved


def _is_copy(module: Module, instruction: Instruction) -> bool:
    if instruction.kind != "fusion":
        return instruction.kind == "copy"
    inner = module.computations[instruction.callees[0]].instructions.values()
    return {each.kind for each in inner} - set(_FREE) == {"copy"}
