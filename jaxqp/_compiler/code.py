"""Write LLVM's text, with values that take Python's operators and with loops as `with` blocks.

llvmlite's own builder makes an object for each instruction and type, which would take longer than LLVM does to compile.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxqp._compiler.machine import Machine

BYTES = {"double": 8, "float": 4, "i64": 8, "i32": 4, "i8": 1, "i1": 1, "ptr": 8}
_SUFFIX = {"double": "f64", "float": "f32"}
_ON_INTEGERS = {"div": "sdiv", "rem": "srem"}


def _binary(op: str, *, swapped: bool = False) -> Callable[[Value, Any], Value]:
    return lambda self, other: self.code.binary(op, *((other, self) if swapped else (self, other)))


class Value:
    """A scalar, or with a `width` a vector. A scalar or a Python number is repeated where it meets a vector."""

    __slots__ = ("code", "kind", "name", "width")

    def __init__(self, code: Code, name: str, kind: str, width: int = 0) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width

    @property
    def type(self) -> str:
        return type_of(self.kind, self.width)

    @property
    def is_float(self) -> bool:
        return self.kind in _SUFFIX

    @property
    def suffix(self) -> str:
        """Its type, in the name of an intrinsic."""
        return (f"v{self.width}" if self.width else "") + _SUFFIX.get(self.kind, self.kind)

    def __str__(self) -> str:
        return f"<{self.width} x {self.kind}> {self.name}" if self.width else f"{self.kind} {self.name}"

    __add__, __sub__, __mul__, __and__, __or__, __xor__ = map(_binary, ("add", "sub", "mul", "and", "or", "xor"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_binary(op, swapped=True) for op in ("add", "sub", "mul", "div"))
    __truediv__, __floordiv__, __mod__, __rshift__ = map(_binary, ("div", "div", "rem", "lshr"))
    __lt__, __le__, __gt__, __ge__, eq, ne = map(_binary, ("lt", "le", "gt", "ge", "eq", "ne"))

    def __neg__(self) -> Value:
        return self.code.pure(f"fneg {self}", self.kind, self.width) if self.is_float else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def to(self, kind: str, cast: str) -> Value:
        return self.code.pure(f"{cast} {self} to {type_of(kind, self.width)}", kind, self.width)

    def lane(self, k: Any) -> Value:
        return self.code.pure(f"extractelement {self}, {self.code.index(k)}", self.kind) if self.width else self


def type_of(kind: str, width: int) -> str:
    return f"<{width} x {kind}>" if width else kind


class Variable:
    """A value that can be assigned to. LLVM keeps it in a register."""

    def __init__(self, first: Value) -> None:
        self._code, self._kind, self._width = first.code, first.kind, first.width
        self._slot = first.code.stack(first.type)
        self.set(first)

    def get(self) -> Value:
        return self._code.op(f"load {type_of(self._kind, self._width)}, {self._slot}", self._kind, self._width)

    def set(self, value: Any) -> None:
        self._code.line(f"store {self._code.like(value, self._kind, self._width)}, {self._slot}")


class Module:
    """Functions for groups of `lanes` problems. If `checked`, each access to an array tests its address."""

    def __init__(self, machine: Machine, lanes: int = 1, *, checked: bool = False) -> None:
        self.machine, self.lanes, self.checked = machine, lanes, checked
        self.parts: dict[Any, str] = {}
        self._names: dict[Any, str] = {}

    def text(self) -> str:
        return "\n".join(self.parts.values())

    def constant(self, data: bytes) -> str:
        name = self._names.setdefault(data, f"@data{len(self._names)}")
        escaped = "\\" + data.hex("\\")
        self.parts[name] = f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 64'
        return name

    @contextlib.contextmanager
    def function(
        self, name: str, kinds: Sequence[str], returns: str = "void", *, public: bool = False
    ) -> Iterator[Code]:
        code = Code(self, kinds)
        yield code
        head = f"define {'' if public else 'internal '}{returns} @{name}({', '.join(map(str, code.parameters))})"
        end = "ret void" if returns == "void" else "unreachable"
        self.parts[name] = "\n".join([f"{head} nounwind {{", "start:", *code.slots, *code.lines, end, "}"])

    def once(self, key: tuple[Any, ...], kinds: Sequence[str], write: Callable[..., None]) -> str:
        """The name of the function that `write(code, *parameters)` emits. Its key begins with a stem for that name."""
        if key not in self._names:
            self._names[key] = f"{key[0]}.{len(self._names)}"
            with self.function(self._names[key], kinds) as code:
                write(code, *code.parameters)
        return self._names[key]


class Code:
    """The body of one function."""

    def __init__(self, module: Module, kinds: Sequence[str]) -> None:
        self.module, self.machine = module, module.machine
        self.parameters = [Value(self, f"%p{k}", kind) for k, kind in enumerate(kinds)]
        self.lines: list[str] = []
        self.slots: list[str] = []
        self._numbers, self._block = itertools.count(), "start"
        self._known: dict[str, Value] = {}

    def line(self, text: str) -> None:
        self.lines.append(text)

    def op(self, text: str, kind: str, width: int = 0) -> Value:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {text}")
        return Value(self, name, kind, width)

    def pure(self, text: str, kind: str, width: int = 0) -> Value:
        """An `op` that need not be repeated within a block."""
        if text not in self._known:
            self._known[text] = self.op(text, kind, width)
        return self._known[text]

    def stack(self, type: str) -> Value:
        self.slots.append(f"%s{len(self.slots)} = alloca {type}")
        return Value(self, f"%s{len(self.slots) - 1}", "ptr")

    def const(self, number: Any, kind: str, width: int = 0) -> Value:
        text = "null" if kind == "ptr" else _literal(float(number), str(number), kind) if kind in _SUFFIX else None
        text = text or (str(bool(number)).lower() if kind == "i1" else str(int(number)))
        return Value(self, f"splat ({kind} {text})" if width else text, kind, width)

    def counting(self, width: int, kind: str = "i64", step: int = 1) -> Value:
        """0, step, 2·step, ..."""
        return Value(self, f"<{', '.join(f'{kind} {k * step}' for k in range(width))}>", kind, width)

    def like(self, value: Any, kind: str, width: int) -> Value:
        if not isinstance(value, Value):
            return self.const(value, kind, width)
        if value.width == width:
            return value
        if value.name[0] != "%":
            return Value(self, f"splat ({value})", kind, width)
        first = self.pure(f"insertelement <{width} x {kind}> poison, {value}, i64 0", kind, width)
        return self.shuffle(first, first, [0] * width)

    def index(self, value: Any) -> Value:
        return self.like(value, "i64", 0)

    def alike(self, *values: Any, width: int = 0) -> list[Value]:
        typed = [value for value in values if isinstance(value, Value)]
        width = max([width, *(value.width for value in typed)])
        return [self.like(value, typed[0].kind if typed else "i64", width) for value in values]

    def binary(self, op: str, a: Any, b: Any) -> Value:
        a, b = self.alike(a, b)
        if op in ("eq", "ne", "lt", "le", "gt", "ge"):
            if a.is_float:
                return self.pure(f"fcmp {'u' if op == 'ne' else 'o'}{op} {a}, {b.name}", "i1", a.width)
            sign = "" if op in ("eq", "ne") else "u" if a.kind in ("i1", "ptr") else "s"
            return self.pure(f"icmp {sign}{op} {a}, {b.name}", "i1", a.width)
        return self.pure(f"{f'f{op}' if a.is_float else _ON_INTEGERS.get(op, op)} {a}, {b.name}", a.kind, a.width)

    def select(self, flag: Value, yes: Any, no: Any) -> Value:
        yes, no = self.alike(yes, no, width=flag.width)
        return self.pure(f"select {flag}, {yes}, {no}", yes.kind, yes.width)

    def shuffle(self, a: Value, b: Value, order: Sequence[int]) -> Value:
        places = ", ".join(f"i32 {k}" for k in order)
        return self.pure(f"shufflevector {a}, {b}, <{len(order)} x i32> <{places}>", a.kind, len(order))

    def vector(self, entries: Sequence[Value]) -> Value:
        kind, width = entries[0].kind, len(entries)
        vector = Value(self, "poison", kind, width)
        for k, entry in enumerate(entries):
            vector = self.pure(f"insertelement {vector}, {entry}, i64 {k}", kind, width)
        return vector

    def bits(self, flags: Value) -> Value:
        """An integer with a bit for each lane."""
        kind = f"i{flags.width or 1}"
        return self.pure(f"bitcast {flags} to {kind}", kind).to("i64", "zext")

    def call(self, name: str | Value, args: Sequence[Value], kind: str = "void", width: int = 0) -> Any:
        text = f"call {type_of(kind, width)} {name.name if isinstance(name, Value) else '@' + name}"
        text += f"({', '.join(map(str, args))})"
        return self.line(text) if kind == "void" else self.op(text, kind, width)

    def external(self, name: str, args: Sequence[Value], kind: str = "void", width: int = 0) -> Any:
        """Call an intrinsic, or a function that the process has."""
        self.module.parts[name] = f"declare {type_of(kind, width)} @{name}({', '.join(arg.type for arg in args)})"
        return self.call(name, args, kind, width)

    def symbol(self, name: str) -> Value:
        """The address of data that the process has."""
        self.module.parts[name] = f"@{name} = external global i8"
        return Value(self, f"@{name}", "ptr")

    def intrinsic(self, name: str, *operands: Any) -> Value:
        """One whose operands and result have one type."""
        first, *_ = args = self.alike(*operands)
        return self.external(f"llvm.{name}.{first.suffix}", args, first.kind, first.width)

    def fma(self, a: Value, b: Value, c: Any) -> Value:
        return self.intrinsic("fmuladd", a, b, c)

    def least(self, a: Any, b: Any) -> Any:
        return min(a, b) if isinstance(a, int) and isinstance(b, int) else self.intrinsic("smin", a, b)

    def offset(self, pointer: Value, count: Any, size: int = 1) -> Value:
        """`count` times `size` bytes further on."""
        if isinstance(count, int):
            return self.pure(f"getelementptr i8, {pointer}, i64 {count * size}", "ptr") if count else pointer
        return self.pure(f"getelementptr [{size} x i8], {pointer}, {count}", "ptr", count.width)

    def load(self, pointer: Value, kind: str, width: int = 0) -> Value:
        return self.op(f"load {type_of(kind, width)}, {pointer}, align {BYTES[kind]}", kind, width)

    def store(self, pointer: Value, value: Value) -> None:
        self.line(f"store {value}, {pointer}, align {BYTES[value.kind]}")

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self._block, self._known = name, {}

    def labels(self, count: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(count)]

    def jump(self, target: str, flag: Value | None = None, otherwise: str = "") -> None:
        self.line(f"br label %{target}" if flag is None else f"br {flag}, label %{target}, label %{otherwise}")

    def leave(self, value: Value | None = None) -> None:
        self.line(f"ret {value or 'void'}")
        self.label(*self.labels(1))

    @contextlib.contextmanager
    def when(self, flag: Value) -> Iterator[None]:
        body, end = self.labels(2)
        self.jump(body, flag, end)
        self.label(body)
        yield
        self.jump(end)
        self.label(end)

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[[Value], None]]:
        """An endless loop. It yields a function that leaves it unless a flag holds."""
        head, end = self.labels(2)

        def go_on_if(flag: Value) -> None:
            self.jump(rest := self.labels(1)[0], flag, end)
            self.label(rest)

        self.jump(head)
        self.label(head)
        yield go_on_if
        self.jump(head)
        self.label(end)

    @contextlib.contextmanager
    def range(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        """The counter of a loop. Where it is known to have one turn there is no loop, and the counter is an int."""
        turns = len(range(start, stop, step)) if isinstance(start, int) and isinstance(stop, int) else 0
        if turns == 1:
            yield start
            return
        (head, end), before, (start, stop) = self.labels(2), self._block, map(self.index, (start, stop))
        self.jump(head, None if turns else start < stop, end)
        self.label(head)
        counter, place = self.op("", "i64"), len(self.lines) - 1
        yield counter
        after = self.op(f"add nsw {counter}, {step}", "i64")
        self.lines[place] += f"phi i64 [{start.name}, %{before}], [{after.name}, %{self._block}]"
        self.jump(head, after < stop, end)
        self.label(end)


@functools.lru_cache(maxsize=1024)
def _literal(number: float, _: str, kind: str) -> str:
    """The second argument keeps −0 apart from 0 in the cache."""
    number = struct.unpack("f", struct.pack("f", number))[0] if kind == "float" else number
    return "0x" + struct.pack(">d", number).hex()
