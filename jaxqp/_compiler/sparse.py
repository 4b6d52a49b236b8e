"""The routines for sparse matrices: LDLᵀ of a quasi-definite matrix, left-looking and by supernodes.

The size of the factor is known only at run time, so it lies in a block of its own, which a `Pattern` points to. A
pattern holds one factor at a time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqp._compiler import blocks, primitives
from jaxqp._compiler.abi import Block, Record, Worker
from jaxqp._compiler.code import Code, Value, Variable
from jaxqp._compiler.memory import Array, affine
from jaxqp._compiler.operations import across
from jaxqp._compiler.patterns import Merged, Symbolic

_KEY_STEP = 16
"""A key is padded to a multiple of this, which any vector's length divides."""
_WIDE = 3
"""From this many columns on, a supernode's change is summed in registers before it is scattered."""
_PACKS = 4
_ADDRESS = ((), "int64")


class Pattern(NamedTuple):
    tables: jax.Array
    memory: jax.Array
    work: jax.Array
    """The multiplications of a factorisation. It is negative if the factor is too large to be formed."""


class Factor(NamedTuple):
    pattern: Pattern
    inverse_pivots: jax.Array


def _key(order: int, rows: jax.Array, columns: jax.Array) -> jax.Array:
    sizes = [jnp.full(1, size, jnp.int32) for size in (order, len(rows))]
    return jnp.concatenate([*sizes, rows, columns, jnp.zeros(-(2 + 2 * len(rows)) % _KEY_STEP, jnp.int32)])


def _look_up(code: Code, name: str, key: Array) -> Value:
    """The tables for a key, from a block that has them or else from Python."""
    worker, width, size = Record(code, code.parameters[0], Worker), code.machine.width, 4 * key.shape[0]
    hashes = Variable(code.counting(width) + sum(name.encode()))
    with code.range(0, size, 8 * width) as at:
        mixed = (hashes.get() ^ code.load(code.offset(key.pointer, at), "i64", width)) * 0x2545F4914F6CDD1D
        hashes.set(mixed ^ mixed >> 32)
    tag = across("add", hashes.get()) + size | -(2**63)
    memory = Variable(code.external("jaxqp_find", [worker.pointer, tag], "ptr"))
    with code.when(memory.get().ne(0)):
        length = code.least(Record(code, worker["held"], Block)["size"], size)
        same = code.external("memcmp", [memory.get(), key.pointer, length], "i32").eq(0)
        memory.set(code.select(same, memory.get(), 0))
    with code.when(memory.get().eq(0)):
        memory.set(blocks.held_from(code, worker, f"jaxqp_{name}", tag, key.pointer, code.index(key.shape[0])))
    with code.when(memory.get().eq(0)):
        code.leave()
    return code.offset(memory.get(), size)


class _Table:
    """Indices, read as 64-bit numbers."""

    def __init__(self, code: Code, tables: Value, k: int) -> None:
        start, length = (code.load(code.offset(tables, 2 * k + part, 8), "i64") for part in range(2))
        self.array = Array.vector(code, code.offset(tables, start), "i32", length)

    def __getitem__(self, index: Any) -> Value:
        return self.array[index].to("i64", "sext")


def _tables(code: Code, tables: Value, kind: Any) -> Any:
    return kind(*(_Table(code, tables, k) for k in range(len(kind._fields))))


def merged(order: int, rows: jax.Array, columns: jax.Array) -> Merged:
    """The indices are below `order`."""
    return Merged(*primitives.call(_merged, [_key(order, rows, columns)], [(rows.shape, "int32")] * 3, may_fail=True))


def _merged(code: Code, key: Array, *results: Array) -> None:
    for table, result in zip(_tables(code, _look_up(code, "merge", key), Merged), results, strict=True):
        code.external("memcpy", [result.pointer, table.array.pointer, code.index(4 * result.shape[0])], "ptr")


def analysed(order: int, rows: jax.Array, columns: jax.Array) -> Pattern:
    """Of a symmetric matrix with its whole diagonal and these further entries, in either triangle."""
    key = _key(order, rows, columns)
    tables, millions = primitives.call(_analysed, [key], [_ADDRESS, ((), "int32")], may_fail=True)
    (memory,) = primitives.call(_reserve, [tables], [_ADDRESS], order, private=True, may_fail=True)
    return Pattern(tables, memory, 1e6 * millions.astype(jnp.float64))


def _analysed(code: Code, key: Array, tables: Array, millions: Array) -> None:
    found = _look_up(code, "analyse", key)
    tables[()], millions[()] = found.to("i64", "ptrtoint"), _tables(code, found, Symbolic).sizes.array[1]


def _symbolic(tables: Array) -> Any:
    return _tables(tables.code, tables[()].to("ptr", "inttoptr"), Symbolic)


def _reserve(code: Code, tables: Array, memory: Array, order: int) -> None:
    size = (_symbolic(tables).sizes[0] + order + 1) * (8 * code.module.lanes)
    memory[()] = code.external("jaxqp_borrow", [code.parameters[0], size], "ptr").to("i64", "ptrtoint")


def _entries(t: Any, memory: Array, like: Array) -> Array:
    pointer = memory[()].to("ptr", "inttoptr")
    return Array.vector(like.code, pointer, "double", t.sizes[0] + like.shape[0], varying=bool(like.lanes))


def factor(pattern: Pattern, entries: jax.Array, diagonal: jax.Array, signs: jax.Array) -> tuple[Factor, jax.Array]:
    """Entries in one place add up. An unknown whose sign is zero is left out.

    The second result is whether each other pivot has its sign.
    """
    vector = (diagonal.shape, diagonal.dtype)
    operands = [*pattern[:2], entries if len(entries) else None, diagonal, signs]
    work = 20 * (len(entries) + len(diagonal))
    inverse_pivots, sound, *_ = primitives.call(_factor, operands, [vector, ((), bool), *[vector] * 3], work=work)
    return Factor(pattern, inverse_pivots), sound


def _factor(code: Code, tables: Array, memory: Array, entries: Any, diagonal: Array, signs: Array, *out: Array) -> None:
    (inverse, sound, pivots, column, scales), t, (order,) = out, _symbolic(tables), diagonal.shape
    L, stored, good = _entries(t, memory, inverse), t.sizes[0], Variable(code.const(True, "i1", inverse.lanes))
    with code.range(0, stored) as k:
        L[k] = 0
    with code.range(0, order) as i:
        L[stored + t.position[i]], inverse[t.position[i]] = diagonal[i], signs[i]
    for count in entries.shape if entries else ():
        with code.range(0, count) as k:
            L[t.places[k]] += entries[k]

    with code.range(0, order) as j:
        start, end, column[j] = t.starts[j], t.starts[affine(j, 1)], L[stored + j]
        with code.range(start, end) as k:
            column[t.rows[k]] = L[k]
        with code.range(t.update_starts[j] * 3, t.update_starts[affine(j, 1)] * 3, 3) as at:
            _update(t, L, pivots, column, scales, *(t.updates[affine(at, part)] for part in range(3)))
        pivot, sign = column[j], inverse[j]
        good.set(good.get() & (sign.eq(0) | (pivot * sign > 0) & (pivot * sign < float("inf"))))
        pivots[j] = code.select(sign.ne(0), pivot, 0)
        inverse[j] = scale = code.select(sign.ne(0), 1 / pivot, 0)
        with code.range(start, end) as k:
            L[k] = column[t.rows[k]] * scale
    sound[()] = good.get()


def _update(
    t: Any, L: Array, pivots: Array, column: Array, scales: Array, first: Value, width: Value, length: Value
) -> None:
    """Subtract a supernode's part from the column. The last `length` entries of its columns have the same rows."""
    code, step = L.code, L.step
    with code.when(width < _WIDE), code.range(first, first + width) as k:
        end = t.starts[affine(k, 1)]
        scale = -L[end - length] * pivots[k]
        with code.range(end - length, end) as at:
            row = t.rows[at]
            column[row] = code.fma(scale, L[at], column[row])
    with code.when(width >= _WIDE):
        with code.range(first, first + width) as k:
            scales[k] = L[t.starts[affine(k, 1)] - length] * pivots[k]
        sums = Array.vector(
            code,
            code.stack(f"[{_PACKS} x <{code.machine.width} x double>]"),
            "double",
            _PACKS * step,
            varying=bool(L.lanes),
        )
        with code.range(0, length, _PACKS * step) as done:
            totals = [Variable(code.const(0, "double", code.machine.width)) for _ in range(_PACKS)]
            with code.range(first, first + width) as k:
                at, scale = t.starts[affine(k, 1)] + (done - length), scales[k]
                for c, total in enumerate(totals):
                    total.set(code.fma(scale, L[L.pack(affine(at, c * step))], total.get()))
            for c, total in enumerate(totals):
                sums[sums.pack(c * step)] = total.get()
            at = t.starts[affine(first, 1)] + (done - length)
            with code.range(0, code.least(length - done, _PACKS * step)) as c:
                column[t.rows[at + c]] -= sums[c]


def solve(factor: Factor, b: jax.Array) -> jax.Array:
    operands = [*factor.pattern[:2], factor.inverse_pivots, b]
    return primitives.call(_solve, operands, [(b.shape, b.dtype)] * 2, work=20 * len(b))[0]


def _solve(code: Code, tables: Array, memory: Array, inverse: Array, b: Array, result: Array, x: Array) -> None:
    t, (order,) = _symbolic(tables), b.shape
    L = _entries(t, memory, inverse)
    with code.range(0, order) as i:
        x[t.position[i]] = b[i]
    with code.range(0, order) as j:
        own = -x[j]
        with code.range(t.starts[j], t.starts[affine(j, 1)]) as k:
            row = t.rows[k]
            x[row] = code.fma(own, L[k], x[row])
    with code.range(0, order) as done:
        total = Variable(x[j := order - 1 - done] * inverse[j])
        with code.range(t.starts[j], t.starts[affine(j, 1)]) as k:
            total.set(total.get() - L[k] * x[t.rows[k]])
        x[j] = total.get()
    with code.range(0, order) as i:
        result[i] = x[t.position[i]]
