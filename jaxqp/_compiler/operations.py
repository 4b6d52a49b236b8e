"""The code for each operation on entries, with XLA's results for NaN and for the infinities."""

import functools
from collections.abc import Callable

from jaxqp._compiler.code import BYTES, Code, Value


def _extreme(test: str) -> Callable[[Value, Value], Value]:
    def extreme(a: Value, b: Value) -> Value:
        """One instruction passes on the NaN of its second operand. A constant goes first, and then that is enough."""
        a, b = (b, a) if b.name[0] != "%" else (a, b)
        found = a.code.select(a.code.binary(test, a, b), a, b)
        is_number = not a.is_float or (a.name[0] != "%" and "ff8" not in a.name)
        return found if is_number else a.code.select(a.ne(a), a, found)

    return extreme


def _sign(x: Value) -> Value:
    return x.code.select(x > 0, x.code.const(1, x.kind), x.code.select(x < 0, -1, x))


def _from_library(name: str) -> Callable[[Value], Value]:
    def each_lane(code: Code, place: Value, width: int) -> None:
        with code.range(0, width) as k:
            entry = code.offset(place, k, BYTES["double"])
            code.store(entry, code.external(name, [code.load(entry, "double")], "double"))

    def apply(x: Value) -> Value:
        code, wide = x.code, convert(x, "double")
        place, write = code.stack(wide.type), functools.partial(each_lane, width=x.width or 1)
        code.store(place, wide)
        code.call(code.module.once((name, x.width), ["ptr"], write), [place])
        return convert(code.load(place, "double", x.width), x.kind)

    return apply


def convert(x: Value, kind: str) -> Value:
    if x.kind == kind:
        return x
    if kind == "i1":
        return x.ne(0)
    if x.kind == "i1":
        return x.code.select(x, x.code.const(1, kind), 0)
    like, wider = x.code.const(0, kind, x.width), BYTES[kind] > BYTES[x.kind]
    if like.is_float:
        return x.to(kind, ("fpext" if wider else "fptrunc") if x.is_float else "sitofp")
    if x.is_float:  # Out of range, LLVM's conversion has no value, and XLA's saturates.
        top, wide = 2.0 ** (8 * BYTES[kind] - 1), convert(x, "double")
        inside = x.code.select(wide > -top, wide, x.code.select(x.eq(x), x.code.const(-top, "double"), 0))
        return x.code.select(wide >= top, int(top) - 1, inside.to(kind, "fptosi"))
    return x.to(kind, "sext" if wider else "trunc")


OPERATIONS: dict[str, Callable[..., Value]] = {
    **{op: (lambda a, b, op=op: a.code.binary(op, a, b)) for op in ("add", "sub", "mul", "div", "rem", "and", "or")},
    **{op: (lambda a, b, op=op: a.code.binary(op, a, b)) for op in ("xor", "eq", "ne", "lt", "le", "gt", "ge")},
    **{op: (lambda x, op=op: x.code.intrinsic(op, x)) for op in ("sqrt", "floor", "ceil")},
    **{op: _from_library(op) for op in ("log", "log2", "log1p", "exp")},
    "max": _extreme("gt"),
    "min": _extreme("lt"),
    "neg": lambda x: -x,
    "not": lambda x: ~x,
    "abs": lambda x: x.code.intrinsic("fabs", x) if x.is_float else x.code.select(x < 0, -x, x),
    "sign": _sign,
    "rsqrt": lambda x: 1 / x.code.intrinsic("sqrt", x),
    "is_finite": lambda x: x.code.intrinsic("fabs", x) < float("inf"),
    "shift_left": lambda a, b: a.code.binary("shl", a, b),
    "shift_right_arithmetic": lambda a, b: a.code.binary("ashr", a, b),
}
"""By the names of JAX's primitives."""


def apply(op: str, operands: list[Value], kind: str) -> Value:
    if op in OPERATIONS:
        return OPERATIONS[op](*operands)
    if op == "select":
        return operands[0].code.select(*operands)
    return operands[0].to(kind, "bitcast") if op == "bitcast" else convert(operands[0], kind)


def across(operation: str, x: Value) -> Value:
    """The reduction of a vector's lanes."""
    if x.width and x.kind == "i1":
        return x.code.external(f"llvm.vector.reduce.{operation}.{x.suffix}", [x], "i1")
    while x.width > 1:
        halves = (x.code.shuffle(x, x, range(start, start + x.width // 2)) for start in (0, x.width // 2))
        x = OPERATIONS[operation](*halves)
    return x.lane(0)
