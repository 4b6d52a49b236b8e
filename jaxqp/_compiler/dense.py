"""The routines for dense matrices. Each comes as the function that is traced, and then the one that emits its code."""

import itertools
from typing import Any, NamedTuple

import jax

from jaxqp._compiler import lapack, primitives, tiles
from jaxqp._compiler.code import Code, Value, Variable
from jaxqp._compiler.memory import Array, affine
from jaxqp._compiler.operations import across
from jaxqp._compiler.tiles import ROWS, Products
from jaxqp._compiler.transfer import transposed


class Factor(NamedTuple):
    U: jax.Array
    inverse_pivots: jax.Array
    places: jax.Array
    """Unless U has lanes, it has only the free variables. These are they, and the last entry is their number."""


def _padded(n: int) -> int:
    return n + -n % ROWS


def _scratch(rows: int, dtype: Any) -> list[tuple[tuple[int, ...], Any]]:
    """For `Products`."""
    return [(((rows + ROWS) * ROWS,), dtype), ((rows + ROWS,), "int64")]


def factor(
    matrix: jax.Array | None,
    scale: jax.Array,
    diagonal: jax.Array,
    rows: jax.Array,
    weights: jax.Array,
    free: jax.Array,
) -> tuple[Factor, jax.Array]:
    """Factor the block of scale·matrix + diag(diagonal) + rowsᵀ diag(weights) rows that is `free`.

    It reads the upper triangle of `matrix`. The second result is whether the block is positive definite.
    """
    n, m, size, dtype = len(diagonal), len(weights), _padded(len(diagonal)), diagonal.dtype
    operands = [matrix, scale, diagonal, *([rows, weights] if m else [None, None]), free]
    results = [((size, size), dtype), ((size,), dtype), ((n + 1,), "int64"), ((), bool), ((size,), dtype)]
    results += [*_scratch(n, dtype), *_scratch(m, dtype), ((lapack.PANEL, n) if n >= lapack.LARGE else (), dtype)]
    results += [(() if matrix is None else (n, n), dtype), ((m, n), dtype)]
    found = primitives.call(_factor, operands, results, work=n * n * (n / 6 + m / 2))
    return Factor(*found[:3]), found[3]


def _factor(
    code: Code, matrix: Any, scale: Array, diagonal: Array, rows: Any, weights: Any, free: Array, *out: Array
) -> None:
    U, inverse, places, sound, pivots, *scratch, panel, free_matrix, free_rows = out
    (n,), size = diagonal.shape, scale[()]
    order: Any = n
    if not U.lanes:
        order = _list(free, places)
        matrix = matrix and _compacted(matrix, free_matrix, places)
        rows = rows and _compacted(rows, free_rows, places, weights)
    earlier, gram = Products(U, *scratch[:2]), [Products(rows, *scratch[2:])] if rows else []
    for products in gram:
        with code.range(0, weights.shape[0]) as k:
            products.include(k, weights[k])

    def entry(i: Any, j: Any) -> Any:
        return size * matrix[U.pack(i, j)] if matrix else 0

    def own(i: Any) -> tuple[Value, Value]:
        if U.lanes:
            return diagonal[i], free[i] & (code.index(i) < n)
        return diagonal[places[code.least(i, order - 1)]], order > i

    def start_rows(top: Any) -> None:
        for products in gram:
            products.begin(top, weights.__getitem__)
        numbers = [code.least(top + r, n - 1) for r in range(ROWS)]
        tiles.fill(U, top, top, order, lambda r, j: entry(numbers[r], j), [*gram, earlier])

    if not U.lanes and n >= lapack.LARGE:
        with code.when(lapack.may_run(code) & (order >= lapack.LARGE)):
            sound[()] = lapack.factor(entry, own, order, rows, weights, U, inverse, panel)
            code.leave()
    sound[()] = tiles.eliminate(U, inverse, pivots, earlier, order, start_rows, own)


def _list(flags: Array, places: Array) -> Value:
    code, (n,) = flags.code, flags.shape
    count = Variable(code.index(0))
    with code.range(0, n) as k:
        places[count.get()] = k
        count.set(count.get() + flags[k].to("i64", "zext"))
    places[n] = count.get()
    return count.get()


def _compacted(M: Array, spare: Array, places: Array, weights: Array | None = None) -> Array:
    """The listed columns of the rows that have a weight, or without `weights` the listed upper triangle."""
    code, (m, n) = M.code, M.shape
    count = places[n]
    with code.when(count < n), code.range(0, m if weights else count) as a:
        row = a if weights else places[a]
        with code.range(code.select(weights[a].ne(0), 0, count) if weights else a, count) as c:
            spare[a, c] = M[row, places[c]]
    return Array(code, code.select(count < n, spare.pointer, M.pointer), 0, M.layout)


def solve(factor: Factor, b: jax.Array) -> jax.Array:
    """K⁻¹b, with zeros for the variables that were left out."""
    results = [(factor.inverse_pivots.shape, b.dtype)] * 2
    return primitives.call(_solve, [*factor, b], results, work=len(b) ** 2)[0][: len(b)]


def _solve(code: Code, U: Array, inverse: Array, places: Array, b: Array, out: Array, spare: Array) -> None:
    (n,) = b.shape
    x, order, place = (out, n, lambda a: a) if U.lanes else (spare, places[n], places.__getitem__)
    with code.range(0, order) as a:
        x[a] = b[place(a)]
    with code.range(order, order + (ROWS - 1) & -ROWS) as a:
        x[a] = 0
    tiles.substitute(U, inverse, x, order)
    if not U.lanes:
        with code.range(0, n, out.step) as j:
            out[out.pack(j)] = 0
        with code.range(0, order) as a:
            out[place(a)] = x[a]


def symmetric_part(matrix: jax.Array) -> jax.Array:
    return primitives.call(_symmetric_part, [matrix], [(matrix.shape, matrix.dtype)], work=matrix.size)[0]


def _symmetric_part(code: Code, M: Array, S: Array) -> None:
    """Square blocks are transposed in registers. The last ones move back, and overlap those before."""
    n, step = S.shape[0], S.step if S.shape[0] >= S.step else 1
    at = S.pack if step > 1 else lambda *index: index
    with code.range(0, n, step) as top, code.range(0, n, step) as left:
        i, j = (code.least(start, n - step) for start in (top, left))
        block = [M[at(affine(j, r), i)] for r in range(step)]
        for r, column in enumerate(transposed(block)):
            S[at(affine(i, r), j)] = 0.5 * M[at(affine(i, r), j)] + 0.5 * column


def inverse_between(factor: Factor, rows: jax.Array) -> jax.Array:
    """E K⁻¹ Eᵀ, where E is the identity above the `rows`. The factor has all variables, and the result is padded."""
    (m, n), dtype = rows.shape, rows.dtype
    results = [((_padded(n + m),) * 2, dtype), ((_padded(n), _padded(n + m)), dtype), *_scratch(n, dtype)]
    return primitives.call(_inverse_between, [*factor[:2], rows if m else None], results, n, work=n * (n + m) ** 2 / 3)[
        0
    ]


def _inverse_between(
    code: Code, U: Array, inverse: Array, rows: Any, T: Array, M: Array, packed: Array, numbers: Array, n: int
) -> None:
    """M = U⁻ᵀEᵀ, and then T = MᵀD⁻¹M."""
    size, products = n + (rows.shape[0] if rows else 0), Products(M, packed, numbers, triangle=n)
    with code.range(0, M.shape[0]) as i, code.range(0, M.shape[1], M.step) as j:
        M[M.pack(i, j)] = 0
    with code.range(0, n) as i:
        M[i, i] = 1
        with code.range(n, size) as j:
            M[i, j] = rows[affine(j, -n), i] if rows else 0
    with code.range(0, n, ROWS) as top:
        products.begin(top, lambda _: -1, left=U)
        tiles.fill(M, top, 0, size, tiles.own_entries(M, top), [products])
        multipliers = {(r, c): U[affine(top, r), affine(top, c)] for r, c in itertools.combinations(range(ROWS), 2)}
        with code.range(0, size, M.step) as j:
            for r, row in list(enumerate(tiles.substituted(M, top, j, multipliers)))[1:]:
                M[M.pack(affine(top, r), j)] = row
        with code.range(top, code.least(top + ROWS, n)) as k:
            products.include(k, code.index(1))
    with code.range(0, size, ROWS) as top:
        products.begin(top, inverse.__getitem__)
        tiles.fill(T, top, top, size, lambda *_: 0, [products])
        with code.range(top + ROWS, size) as j:
            for r in range(ROWS):
                T[j, affine(top, r)] = T[affine(top, r), j]


def principal_solve(matrix: jax.Array, diagonal: jax.Array, active: jax.Array, b: jax.Array) -> tuple[jax.Array, ...]:
    """Solve (matrix + diag(diagonal)) v = b on the entries that are `active`, where each lane has its own.

    The results are v, which is zero elsewhere, the whole of matrix·v, and whether the block is positive definite.
    """
    n, dtype, size = len(b), b.dtype, _padded(len(b))
    results = [((n,), dtype), ((n,), dtype), ((), bool), ((size, size), dtype), *[((size,), dtype)] * 4]
    results += [((size + 1,), "int64"), ((size + 1,), "int64"), *_scratch(n, dtype)]
    return tuple(primitives.call(_principal_solve, [matrix, diagonal, active, b], results, work=n * n)[:3])


def _principal_solve(
    code: Code, T: Array, diagonal: Array, active: Array, b: Array, v: Array, product: Array, *out: Array
) -> None:
    sound, U, inverse, pivots, x, extra, places, numbers, *scratch = out
    (n,), lanes, used = b.shape, range(v.lanes or 1), Products(T, numbers, numbers)

    def gathered(array: Array, *indices: list[Value]) -> Value:
        entries = [array.lane(lane)[tuple(index[lane] for index in indices)] for lane in lanes]
        return code.vector(entries) if v.lanes else entries[0]

    def place(a: Any) -> list[Value]:
        return [places.lane(lane)[a] for lane in lanes]

    # Each lane lists its active entries. Its spare places, up to the most that a lane has, stay 0.
    counts = [Variable(code.index(0)) for _ in lanes]
    with code.range(0, n, v.step) as k:
        v[v.pack(k)], places[places.pack(k)] = 0, 0
    with code.range(0, n) as k:
        used.include(k, flags := active[k])
        bits = code.bits(code.like(flags, "i1", v.lanes))
        for lane, count in zip(lanes, counts, strict=True):
            places.lane(lane)[count.get()] = (bit := bits >> lane & 1) * k
            count.set(count.get() + bit)
    own = code.vector([count.get() for count in counts]) if v.lanes else counts[0].get()
    most = across("max", own)
    with code.range(0, most) as a:
        row = place(a)
        x[a], extra[a] = code.select(own > a, gathered(b, row), 0), gathered(diagonal, row)
        with code.range(a, most) as c:
            U[a, c] = gathered(T, row, place(c))
    with code.range(most, most + (ROWS - 1) & -ROWS) as a:
        x[a] = 0

    earlier = Products(U, *scratch)

    def start_rows(top: Any) -> None:
        with code.when(top > 0):
            tiles.fill(U, top, top, most, tiles.own_entries(U, top), [earlier])

    sound[()] = tiles.eliminate(U, inverse, pivots, earlier, most, start_rows, lambda a: (extra[a], own > a))
    tiles.substitute(U, inverse, x, most)
    with code.range(0, most) as done:  # A spare place may repeat a real one, which is therefore written later.
        for lane, k in zip(lanes, place(a := most - 1 - done), strict=True):
            v.lane(lane)[k] = x.lane(lane)[a]

    packs = -(-n // v.step)
    width = -(-packs // -(-packs // (2 * ROWS)))
    with code.range(0, packs * v.step, width * v.step) as start:
        start = code.least(start, (packs - width) * v.step)
        totals = {c * v.step: Variable(code.const(0, v.layout.kind, code.machine.width)) for c in range(width)}
        with code.range(0, used.count.get()) as at:
            force = v[k := used.numbers[at]]
            for c, total in totals.items():
                total.set(code.fma(force, T[v.pack(k, affine(start, c))], total.get()))
        for c, total in totals.items():
            product[v.pack(affine(start, c))] = total.get()
