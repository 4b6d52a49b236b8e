"""Arrays in memory, in the two layouts.

In a *varying* array, each entry is a vector with a lane for each problem of a group. In a uniform one it is a scalar,
and a vector holds neighbouring entries of a row. Its rows are padded to whole vectors, so a loop needs no remainder: it
may read rubbish past the end of a row, and write rubbish into the padding. Only XLA's own buffers are `exact`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxqp._compiler.code import BYTES, Code, Value
from jaxqp._compiler.graph import Affine, Shape
from jaxqp._compiler.machine import Machine

LANE = "lane"
"""The variable of an `Affine` that counts the lanes of a vector."""
SLACK = 1024
"""The bytes that may be read past the end of an array, by the last tile of a matrix."""


def row_axis(shape: Shape) -> int | None:
    """The axis whose entries are neighbours."""
    return max((axis for axis, length in enumerate(shape) if length > 1), default=None)


class Layout(NamedTuple):
    shape: Shape
    kind: str
    lanes: int
    """Zero if it is uniform."""
    stored: str
    """The kind in memory."""
    strides: tuple[int, ...]
    """In bytes, as is the size."""
    size: int
    exact: bool

    @staticmethod
    def of(machine: Machine, shape: Shape, kind: str, varying: bool, *, exact: bool = False) -> Layout:
        lanes, padded, axis = machine.width * varying, list(shape), row_axis(shape) or 0
        stored = kind if kind != "i1" else "i8" if not varying else "i1" if machine.has_masks else "i64"
        entry = 1 if stored == "i1" else BYTES[stored] * max(lanes, 1)
        if shape and not varying and not exact:
            padded[axis] += -padded[axis] % machine.width
        strides = tuple(entry * math.prod(padded[k + 1 :]) for k in range(len(shape)))
        return Layout(shape, kind, lanes, stored, strides, entry * math.prod(padded), exact)


class Array:
    """An index is a list with an `Affine`, a `Value` or an int for each axis."""

    def __init__(self, code: Code, base: Value, start: int, layout: Layout, size: Any = None) -> None:
        """`size` is the number of bytes, if the layout does not know it."""
        self.code, self.base, self.start, self.layout = code, base, start, layout
        self.shape, self.lanes, self._size = layout.shape, layout.lanes, layout.size if size is None else size

    @staticmethod
    def vector(code: Code, base: Value, kind: str, length: Any, *, varying: bool = False) -> Array:
        """One whose length may be known only at run time."""
        layout = Layout.of(code.machine, (2,), kind, varying)
        return Array(code, base, 0, layout, length * layout.strides[0])

    @property
    def pointer(self) -> Value:
        return self.code.offset(self.base, self.start)

    @property
    def step(self) -> int:
        """The entries in a `pack`."""
        return 1 if self.lanes else self.code.machine.width

    def lane(self, k: int) -> Array:
        """One problem's entries, as scalars."""
        start = self.start + k * BYTES[self.layout.stored] * bool(self.lanes)
        return Array(self.code, self.base, start, self.layout._replace(lanes=0), self._size)

    def locate(self, index: Sequence[Any]) -> tuple[Value, int]:
        """The address, and the bytes from one lane to the next if the index has a `LANE`."""
        offset, terms = self.start, dict[Any, int]()
        for form, stride in zip(index, self.layout.strides, strict=True):
            first, variables = affine(form)
            offset += first * stride
            for variable, factor in variables:
                terms[variable] = terms.get(variable, 0) + factor * stride
        pointer, apart = self.base, terms.pop(LANE, 0)
        for variable, factor in terms.items():
            pointer = self.code.offset(pointer, variable, factor)
        return self.code.offset(pointer, offset), apart

    def __getitem__(self, index: Any) -> Value:
        return self.read(index if type(index) is tuple else [index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.write(index if type(index) is tuple else [index], value)

    def pack(self, *index: Any) -> tuple[Any, ...]:
        """The index of a whole register: an entry of a varying array, or the neighbours from there on in a row."""
        first, terms = affine(index[-1])
        return index if self.lanes else (*index[:-1], Affine(first, (*terms, (LANE, 1))))

    def read(self, index: Sequence[Any], mask: Value | None = None) -> Value:
        """`mask` has the lanes that are within the array, if there are others."""
        code, layout, (pointer, apart) = self.code, self.layout, self.locate(index)
        width, stored = code.machine.width if apart else layout.lanes, layout.stored
        if apart > BYTES[stored] or (apart and layout.exact and mask):
            value = self._masked("gather" if apart > BYTES[stored] else "load", pointer, apart, mask)
        else:
            self._check(pointer, width, spare=0 if layout.exact else SLACK)
            value = code.load(pointer, stored, width)
        return value if stored == layout.kind else value < 0 if stored == "i64" else value.ne(0)

    def write(self, index: Sequence[Any], value: Any, mask: Value | None = None) -> None:
        code, layout, (pointer, apart) = self.code, self.layout, self.locate(index)
        value = code.like(value, layout.kind, code.machine.width if apart else layout.lanes)
        if layout.stored != layout.kind:
            value = value.to(layout.stored, "sext" if layout.stored == "i64" else "zext")
        if apart > BYTES[value.kind] or (apart and mask):
            self._masked("scatter" if apart > BYTES[value.kind] else "store", pointer, apart, mask, value)
        else:
            self._check(pointer, value.width)
            code.store(pointer, value)

    def _masked(self, access: str, pointer: Value, apart: int, mask: Value | None, value: Value | None = None) -> Any:
        code, width, stored = self.code, self.code.machine.width, self.layout.stored
        mask, zeros = mask or code.const(True, "i1", width), code.const(0, stored, width)
        for k in range(width) if code.module.checked else ():
            with code.when(mask.lane(k)):
                self._check(code.offset(pointer, k * apart), 0)
        if access in ("gather", "scatter"):
            pointer = code.offset(pointer, code.counting(width, "i32", apart // BYTES[stored]), BYTES[stored])
        name = f"llvm.masked.{access}.{zeros.suffix}.{f'v{width}' * bool(pointer.width)}p0"
        args = [pointer, code.const(BYTES[stored], "i32"), mask]
        return code.external(name, [value, *args]) if value else code.external(name, [*args, zeros], stored, width)

    def _check(self, pointer: Value, width: int, spare: int = 0) -> None:
        code, stored = self.code, self.layout.stored
        if code.module.checked:
            end = code.offset(pointer, (1 if stored == "i1" else BYTES[stored] * max(width, 1)) - spare)
            with code.when((pointer < self.pointer) | (end > code.offset(self.pointer, self._size))):
                code.external("llvm.trap", [])


def affine(index: Any, offset: int = 0) -> Affine:
    """index + offset, in a form from which addresses that differ by a constant share their code."""
    if isinstance(index, Affine):
        return index._replace(offset=index.offset + offset) if offset else index
    return Affine(index + offset) if isinstance(index, int) else Affine(offset, ((index, 1),))
