"""Runs an optimized HLO module of entrywise arithmetic in NumPy, as a device might.

This shows what the compiler's rewrites, such as dropping a pair of casts, do to the last bit.
"""

import re
from typing import Any

import ml_dtypes
import numpy as np

from experiments.accelerators.hlo import Instruction, Module

_DTYPES = {"pred": bool, "bf16": ml_dtypes.bfloat16, "f16": np.float16, "f32": np.float32}
_DTYPES |= {f"{k}{n}": f"{c}{n // 8}" for k, c in ("si", "uu") for n in (8, 16, 32)}
_COMPARISONS = {
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
}
_ARITHMETIC: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "maximum", "minimum")},
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "power", "log", "floor")},
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "negate": np.negative,
    "divide": np.divide,
    "exponential": np.exp,
    "is-finite": np.isfinite,
    "round-nearest-even": np.rint,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}


def run(module: Module, inputs: list[np.ndarray], takes_liberties: bool) -> Any:
    """The module's result.

    With `takes_liberties`, a kernel also does what the HLO allows and does not show: it keeps
    16-bit floats as float32, fuses a multiply into an add, and flushes float32 subnormals.
    """
    with np.errstate(all="ignore"):
        return _evaluate(module, module.entry, inputs, takes_liberties)


def _evaluate(module: Module, name: str, inputs: list[Any], takes_liberties: bool) -> Any:
    instructions, root = module.computations[name]
    values: dict[str, Any] = {}

    def read(operand: str, is_summand: bool) -> Any:
        source = instructions[operand]
        if is_summand and source.kind == "multiply" and source.results[0].dtype == "f32":
            left, right = (_flushed(values[factor]) for factor in source.operands)
            return left.astype(np.float64) * right
        return _flushed(values[operand])

    for own, instruction in instructions.items():
        kind, operands = instruction.kind, [values[operand] for operand in instruction.operands]
        is_arithmetic = takes_liberties and (kind in _ARITHMETIC or kind == "compare")
        if is_arithmetic:
            operands = [read(each, kind in ("add", "subtract")) for each in instruction.operands]
        if kind == "parameter":
            value = inputs[int(instruction.inside)]
        elif kind == "fusion":
            value = _evaluate(module, instruction.callees[0], operands, takes_liberties)
        elif kind == "reduce":
            value = _reduce(module, instruction, operands)
        elif kind in ("bitcast", "bitcast-convert"):
            stored = _DTYPES[instructions[instruction.operands[0]].results[0].dtype]
            value = operands[0].astype(stored).view(_DTYPES[instruction.results[0].dtype])
        else:
            value = _apply(instruction, operands)
        if not isinstance(value, tuple):
            dtype, shape, _ = instruction.results[0]
            is_stored = name == module.entry or own == root
            is_wide = takes_liberties and dtype in ("f16", "bf16") and not is_stored
            value = np.asarray(value).astype(_DTYPES["f32" if is_wide else dtype]).reshape(shape)
        values[own] = _flushed(value) if is_arithmetic else value
    return values[root]


def _apply(instruction: Instruction, operands: list[Any]) -> Any:
    def numbers(attribute: str) -> list[int]:
        (text,) = re.findall(rf"\b{attribute}=(\{{.*?\}}|\d+)", instruction.attributes)
        return list(map(int, re.findall(r"\d+", text)))

    shape = instruction.results[0].shape
    match instruction.kind:
        case kind if kind in _ARITHMETIC:
            return _ARITHMETIC[kind](*operands)
        case "constant":
            text = instruction.inside.replace("true", "1").replace("false", "0")
            return np.array(re.findall(r"[^{}, ]+", text), np.float64)
        case "convert" | "copy" | "reshape":
            return operands[0]
        case "copy-start":
            return tuple(operands)
        case "copy-done":
            return operands[0][0]
        case "tuple":
            pairs = zip(operands, instruction.results, strict=True)
            return tuple(value.astype(_DTYPES[result.dtype]) for value, result in pairs)
        case "get-tuple-element":
            return operands[0][numbers("index")[0]]
        case "compare":
            return _COMPARISONS[instruction.attributes.split("direction=")[1][:2]](*operands)
        case "select":
            return np.where(*operands)
        case "broadcast":
            kept = [size if axis in numbers("dimensions") else 1 for axis, size in enumerate(shape)]
            return np.broadcast_to(operands[0].reshape(kept), shape)
        case "slice":
            ends = numbers("slice")
            return operands[0][tuple(map(slice, ends[::2], ends[1::2]))]
        case "concatenate":
            return np.concatenate(operands, numbers("dimensions")[0])
        case "reduce-precision":
            return _reduce_precision(
                operands[0], *numbers("exponent_bits"), *numbers("mantissa_bits")
            )
    raise NotImplementedError(f"Add HLO's {instruction.kind} to {__name__}.")


def _reduce(module: Module, instruction: Instruction, operands: list[Any]) -> Any:
    instructions, root = module.computations[instruction.callees[0]]
    (text,) = re.findall(r"dimensions=\{(.*?)\}", instruction.attributes)
    axes = tuple(map(int, text.split(",")))
    # A reduction of several arrays has a root that is a tuple, with one operation for each.
    count = len(operands) // 2
    operations = instructions[root].operands if count > 1 else [root]
    results = tuple(
        np.asarray(_ARITHMETIC[instructions[name].kind].reduce(array, axes, initial=first[()]))
        for name, array, first in zip(operations, operands[:count], operands[count:], strict=True)
    )
    return results if count > 1 else results[0]


def _reduce_precision(value: np.ndarray, exponent_bits: int, mantissa_bits: int) -> np.ndarray:
    """It rounds to the nearest even, overflows to infinity, and has no subnormals."""
    greatest = 2 ** (exponent_bits - 1) - 1
    exponent = np.maximum(np.frexp(value)[1], -125)
    spacing = np.ldexp(1.0, exponent - 1 - mantissa_bits)
    rounded = np.rint(value / spacing) * spacing
    rounded = np.where(np.abs(rounded) >= 2.0 ** (greatest + 1), rounded * np.inf, rounded)
    is_flushed = (exponent_bits < 8) & (np.abs(rounded) < 2.0 ** (1 - greatest))
    return np.where(is_flushed, 0 * rounded, rounded)


def _flushed(value: np.ndarray) -> np.ndarray:
    if value.dtype != np.float32:
        return value
    return np.where(np.abs(value) < np.finfo(np.float32).tiny, 0 * value, value)
