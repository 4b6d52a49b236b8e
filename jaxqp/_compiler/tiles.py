"""The parts of dense linear algebra, in tiles of registers and for both layouts.

A factor is K = UᵀDU, with U unit upper triangular and stored by rows, and with the inverse pivots 1/D beside it. A
variable that is left out has an inverse pivot of zero and a row of zeros, so no other entry needs a mask. A lane's
arithmetic does not depend on what the other lanes leave out. Matrices are padded to whole tiles.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jaxqp._compiler.code import Value, Variable
from jaxqp._compiler.memory import Array, affine
from jaxqp._compiler.operations import across

ROWS = 4
"""The height of a tile."""


def uniform(array: Array) -> Array:
    """The memory of a result, for numbers that all lanes share."""
    return Array.vector(array.code, array.pointer, array.layout.kind, array.shape[0])


class Products:
    """Σ weight(k)·matrix[k, i]·matrix[k, j] over those rows k whose weight is not zero in every lane."""

    def __init__(self, matrix: Array, packed: Array, numbers: Array, *, triangle: int = 0) -> None:
        """The first `triangle` columns are zero above the diagonal, in which case all rows must be included."""
        self._code, self._matrix, self._packed, self.numbers = matrix.code, matrix, packed, uniform(numbers)
        self.count, self._triangle = Variable(self._code.index(0)), triangle

    def include(self, k: Any, weight: Value) -> None:
        self.numbers[self.count.get()] = k
        self.count.set(self.count.get() + across("or", weight.ne(0)).to("i64", "zext"))

    def _first_row(self, column: Any, columns: int) -> Any:
        return (
            self._code.select(self._code.index(column) + columns <= self._triangle, column, 0) if self._triangle else 0
        )

    def begin(self, top: Any, weight: Callable[[Value], Any], left: Array | None = None) -> None:
        """Prepare the tiles whose i runs from `top`. `left` takes the matrix's place for i."""
        self._first = 0 if left else self._first_row(top, ROWS)
        with self._code.range(self._first, self.count.get()) as at:
            k, place = self.numbers[at], at * ROWS
            factor = weight(k)
            for r in range(ROWS):
                self._packed[affine(place, r)] = (left or self._matrix)[k, affine(top, r)] * factor

    def add(self, tile: dict[tuple[int, int], Variable], start: Any, like: Array) -> None:
        code, offsets = self._code, dict.fromkeys(c for _, c in tile)
        first = self._triangle and code.intrinsic("smax", self._first, self._first_row(start, len(offsets) * like.step))
        with code.range(first, self.count.get()) as at:
            k, place = self.numbers[at], at * ROWS
            right = {c: self._matrix[like.pack(k, affine(start, c))] for c in offsets}
            for r in range(ROWS):
                left = self._packed[affine(place, r)]
                for c in offsets:
                    tile[r, c].set(code.fma(left, right[c], tile[r, c].get()))


def fill(out: Array, top: Any, first: Any, end: Any, entry: Callable[..., Any], sums: Sequence[Products]) -> None:
    """Set the rows from `top` on, between two columns, to `entry(r, column)` plus the sums."""
    code, step = out.code, out.step
    packs = min(4 if code.machine.registers > 16 else 2, -(-out.shape[1] // step))

    def run(begin: Any, stop: Any, count: int) -> None:
        with code.range(begin, stop, count * step) as start:
            places = itertools.product(range(ROWS), range(0, count * step, step))
            width = out.lanes or step
            tile = {(r, c): Variable(code.like(entry(r, affine(start, c)), out.layout.kind, width)) for r, c in places}
            for products in sums:
                products.add(tile, start, out)
            for (r, c), total in tile.items():
                out[out.pack(affine(top, r), affine(start, c))] = total.get()

    first = _aligned(first, step)
    if out.lanes or packs == 1:
        return run(first, end, packs)
    middle = first + (end - first + (step - 1)) // (packs * step) * (packs * step)
    run(first, middle, packs)
    run(middle, end, 1)


def own_entries(out: Array, top: Any) -> Callable[..., Value]:
    """The `entry` with which `fill` adds to what is there."""
    return lambda r, j: out[out.pack(affine(top, r), j)]


def _aligned(index: Any, step: int) -> Any:
    return index & -step if step > 1 else index


def between(out: Array, value: Value, start: Any, first: Any, end: Any) -> Value:
    """A pack from `start` on, with zeros outside these columns. In lanes, a loop visits no others."""
    if out.lanes:
        return value
    column = out.code.counting(out.step) + start
    return out.code.select((column >= first) & (column < end), value, 0)


def eliminate(
    U: Array,
    inverse: Array,
    pivots: Array,
    earlier: Products,
    n: Any,
    start_rows: Callable[[Any], None],
    diagonal: Callable[[Any], tuple[Value, Value]],
) -> Value:
    """Left-looking, a tile's height at a time. `diagonal(i)` gives a term to add, and whether i takes part."""
    code, sound = U.code, Variable(U.code.const(True, "i1", U.lanes))
    with code.range(0, n, ROWS) as top:
        earlier.begin(top, lambda k: -pivots[k])
        start_rows(top)
        block = {(r, c): U[affine(top, r), affine(top, c)] for r in range(ROWS) for c in range(r, ROWS)}
        scales, multipliers = [], {}
        for r in range(ROWS):
            extra, kept = diagonal(top + r)
            pivot = block[r, r] + extra
            sound.set(sound.get() & (~kept | (pivot > 0) & (pivot < float("inf"))))
            scales.append(code.select(kept, 1 / pivot, 0))
            inverse[affine(top, r)], pivots[affine(top, r)] = scales[r], code.select(kept, pivot, 0)
            earlier.include(top + r, scales[r])
            for c in range(r + 1, ROWS):
                multipliers[r, c] = code.select(kept, block[r, c] * scales[r], 0)
                for later in range(c, ROWS):
                    block[c, later] = code.fma(-multipliers[r, c], block[r, later], block[c, later])
        # `substitute` reads the whole of the last tile, which a narrow pack would not reach.
        first, end = (top + ROWS, n) if U.lanes else (_aligned(top, U.step), _aligned(n + (ROWS - 1), ROWS))
        with code.range(first, end, U.step) as j:
            for r, row in enumerate(substituted(U, top, j, multipliers)):
                U[U.pack(affine(top, r), j)] = between(U, row * scales[r], j, top + r + 1, n)
        for (r, c), value in multipliers.items() if U.lanes else ():
            U[affine(top, r), affine(top, c)] = code.select(code.index(top) + c < n, value, 0)
    return sound.get()


def substituted(out: Array, top: Any, j: Any, multipliers: dict[tuple[int, int], Value]) -> list[Value]:
    """A pack of each row of a tile, less what the tile's earlier rows make of it."""
    rows = [out[out.pack(affine(top, r), j)] for r in range(ROWS)]
    for (r, c), multiplier in multipliers.items():
        rows[c] = out.code.fma(-multiplier, rows[r], rows[c])
    return rows


def substitute(U: Array, inverse: Array, x: Array, n: Any) -> None:
    """x = K⁻¹x, where x is zero from n on. Both passes read U along its rows, and the lanes may share it."""
    code, step = U.code, x.step
    inner = list(itertools.combinations(range(ROWS), 2))
    with code.range(0, n, ROWS) as top:
        own = [x[affine(top, r)] for r in range(ROWS)]
        for r, c in inner:
            own[c] = code.fma(-own[r], U[affine(top, r), affine(top, c)], own[c])
        with code.range(_aligned(top + ROWS, step), n, step) as j:
            terms = ((-own[r], U[x.pack(affine(top, r), j)]) for r in range(ROWS))
            x[x.pack(j)] = functools.reduce(lambda total, term: code.fma(term[0], term[1], total), terms, x[x.pack(j)])
        for r in range(ROWS):
            x[affine(top, r)] = own[r]
    with code.range(0, n, ROWS) as done:
        top = _aligned(n - 1, ROWS) - done
        totals = [Variable(code.const(0, x.layout.kind, x.lanes or step)) for _ in range(ROWS)]
        with code.range(_aligned(top + ROWS, step), n, step) as j:
            known = between(x, x[x.pack(j)], j, top + ROWS, n)
            for r, total in enumerate(totals):
                total.set(code.fma(U[x.pack(affine(top, r), j)], known, total.get()))
        sums = [total.get() if x.lanes else across("add", total.get()) for total in totals]
        own = [x[affine(top, r)] * inverse[affine(top, r)] - sums[r] for r in range(ROWS)]
        for r, c in sorted(inner, key=lambda pair: -pair[1]):
            own[r] = code.fma(-own[c], U[affine(top, r), affine(top, c)], own[r])
        for r in range(ROWS):
            x[affine(top, r)] = own[r]
