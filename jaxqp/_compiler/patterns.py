"""The analysis of a sparse pattern, in NumPy. Generated code asks for it at run time, once for each pattern.

So a kernel serves every pattern of its sizes, whether the indices are concrete or traced. They are in range here.
"""

import ctypes
import functools
from collections.abc import Callable
from ctypes import c_int64, c_void_p
from typing import Any, NamedTuple

import numpy as np

from jaxqp._compiler import blocks, machine
from jaxqp._compiler.code import Module, Variable
from jaxqp._compiler.memory import Array

MOST_ENTRIES = 30_000_000
"""A factor with more entries than this is not formed."""
_SIDE_BY_SIDE = 4
"""So many rows take turns in a merged matrix, so that one entry's sum need not wait for that of the entry before."""
_DENSE = 10.0
"""As in AMD, a node with this times √order neighbours goes last. The ordering would be slow with it."""


class Merged(NamedTuple):
    """A pattern without repeats. Its spare entries repeat real ones, and no entry is added to them."""

    slots: Any
    """Where each of the given entries goes."""
    rows: Any
    columns: Any


class Symbolic(NamedTuple):
    """The factor L, which is stored by columns and without its diagonal. That follows the last column."""

    sizes: Any
    """The entries of L and the millions of multiplications that form it, or −1 twice if it is too large."""
    position: Any
    """The place of each unknown in the order of elimination."""
    starts: Any
    rows: Any
    places: Any
    """Where each of the given entries goes."""
    update_starts: Any
    updates: Any
    """For each column, the runs of earlier ones that change it: the first, how many, and the entries that they use."""


def _remembered(function: Callable[[int, np.ndarray, np.ndarray], tuple[Any, ...]]) -> None:
    """Export a function of (order, rows, columns). Its block has its key, each table's offset and length, and those."""

    def fill(tag: int, address: int, length: int) -> int:
        key = np.ctypeslib.as_array((ctypes.c_int32 * length).from_address(address))
        order, count = key[:2].tolist()
        tables = [
            np.asarray(table, np.int32).ravel() for table in function(order, *key[2 : 2 + 2 * count].reshape(2, -1))
        ]
        lengths = np.array([table.size for table in tables])
        head = np.c_[16 * len(tables) + 4 * (np.cumsum(lengths) - lengths), lengths].astype(np.int64).view(np.int32)
        block = blocks.new_block(tag, 4 * (length + head.size + int(lengths.sum())))
        memory = np.frombuffer((ctypes.c_char * block.size).from_address(block.memory), np.int32)
        np.concatenate([key, head.ravel(), *tables], out=memory)
        return ctypes.addressof(block)

    fill.__name__ = function.__name__
    blocks.callback(c_int64, c_void_p, c_int64)(fill)


def merge(order: int, rows: np.ndarray, columns: np.ndarray) -> Merged:
    places, slots = np.unique(rows.astype(np.int64) * order + columns, return_inverse=True)
    own_rows, own_columns = np.divmod(places, order)
    rank = np.arange(len(places)) - np.searchsorted(own_rows, own_rows)
    turns = np.lexsort((rank, own_rows // _SIDE_BY_SIDE))
    return Merged(np.argsort(turns)[slots], *(np.resize(index[turns], len(rows)) for index in (own_rows, own_columns)))


def analyse(order: int, rows: np.ndarray, columns: np.ndarray) -> Symbolic:
    """Of a symmetric matrix with entries at these places, in either triangle, and on all of its diagonal."""
    from scipy import sparse  # noqa: PLC0415

    def upper(rows: np.ndarray, columns: np.ndarray) -> Any:
        ends = np.minimum(rows, columns)[rows != columns], np.maximum(rows, columns)[rows != columns]
        return sparse.csc_array((np.ones(len(ends[0]), bool), ends), shape=(order, order))

    position = _ordering(upper(rows, columns).tocoo())
    rows, columns = position[rows], position[columns]
    found = _factor_pattern(upper(rows, columns))
    if found is None:
        return Symbolic([-1, -1], *[[]] * 6)
    parent, starts, below = found
    counts, low, high = np.diff(starts), np.minimum(rows, columns), np.maximum(rows, columns)
    stored = np.repeat(np.arange(order) * order, counts) + below
    places = np.where(low == high, len(below) + low, np.searchsorted(stored, low * order + high))

    # A supernode is a run of columns that have the same rows below it. All of them change a later column at once.
    # They form a chain in the elimination tree, or are twins with the very same rows, as those of a dense block are.
    chained = np.r_[False, (parent[:-1] == np.arange(1, order)) & (counts[:-1] == counts[1:] + 1), False]
    differing = below != below.take(np.arange(len(below)) - np.repeat(counts, counts), mode="clip")
    twins = (np.bincount(stored // order, differing, order) == 0) & (counts == np.r_[-1, counts[:-1]])
    twins &= ~chained[1:] & ~np.r_[False, chained[:-2]]
    first = np.flatnonzero(~chained[:-1] & ~twins)
    owner = np.repeat(np.arange(len(first)), counts[first])
    skipped = np.arange(len(owner)) - np.repeat(np.cumsum(counts[first]) - counts[first], counts[first])
    target = below[starts[first][owner] + skipped]
    width = np.minimum(np.diff(np.r_[first, order])[owner], np.where(chained[first + 1][owner], skipped + 1, order))
    updates = np.c_[first[owner], width, counts[first][owner] - skipped][np.argsort(target, kind="stable")]
    update_starts = np.r_[0, np.cumsum(np.bincount(target, minlength=order))]
    return Symbolic([len(below), counts @ (counts / 2e6)], position, starts, below, places, update_starts, updates)


def _ordering(edges: Any) -> np.ndarray:
    """An approximate minimum degree order, by SuperLU's COLAMD.

    That orders the columns of a matrix M for MᵀM, so M gets a row for each edge, as in Davis's SYMAMD. A unit diagonal
    makes it square and regular, and its incomplete factor drops all else. SuperLU's own order for symmetric matrices
    takes a hundred times as long on a graph without small separators.
    """
    from scipy import sparse  # noqa: PLC0415
    from scipy.sparse.linalg import spilu  # noqa: PLC0415

    order = edges.shape[0]
    degree = np.bincount(np.r_[edges.row, edges.col], minlength=order)
    dense = degree > max(_DENSE * min(order, 10_000) ** 0.5, 16)
    light = ~dense[edges.row] & ~dense[edges.col]
    size = order + int(light.sum())
    ends = np.tile(np.arange(order, size), 2), np.r_[edges.row[light], edges.col[light]]
    M = sparse.csc_array((np.full(len(ends[0]), 1e-9), ends), shape=(size, size)) + sparse.eye_array(size, format="csc")
    M.indices, M.indptr = M.indices.astype(np.intc), M.indptr.astype(np.intc)
    rank = spilu(M, 1, 1, "basic", "COLAMD", 0, relax=1, panel_size=1).perm_c[:order]
    return np.argsort(np.lexsort((np.where(dense, degree, rank), dense)))


def _factor_pattern(upper: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The elimination tree, and where L's columns start and their rows. None if it is too large."""
    order, pattern = upper.shape[0], (upper.indptr.astype(np.int64), upper.indices.astype(np.int64))

    def walk(ends: np.ndarray, rows: np.ndarray | None) -> tuple[np.ndarray, int]:
        parent, seen = np.full((2, order), -1, np.int64)
        arrays = [None if array is None else array.ctypes.data for array in (*pattern, parent, seen, ends, rows)]
        return parent, _tree_walk()(order, MOST_ENTRIES, *arrays)

    counts = np.zeros(order, np.int64)
    if (entries := walk(counts, None)[1]) > MOST_ENTRIES:
        return None
    starts, rows = np.r_[0, np.cumsum(counts)], np.empty(entries, np.int32)
    return walk(starts.copy(), rows)[0], starts, rows


@functools.cache
def _tree_walk() -> Any:
    """Row j of L has the nodes that the tree's paths from column j of the matrix pass. NumPy cannot follow those."""
    module = Module(machine.host())
    with module.function("walk", ["i64"] * 2 + ["ptr"] * 6, "i64", public=True) as code:
        order, most, *pointers, found = code.parameters
        starts, rows, parent, seen, ends = (Array.vector(code, pointer, "i64", order) for pointer in pointers)
        entries = Variable(code.index(0))
        with code.range(0, order) as j:
            seen[j] = j
            with code.range(starts[j], starts[j + 1]) as k:
                node = Variable(rows[k])
                with code.loop() as go_on_if:
                    go_on_if(seen[i := node.get()].ne(j))
                    with code.when(found.ne(0)):
                        Array.vector(code, found, "i32", most)[ends[i]] = j.to("i32", "trunc")
                    seen[i], ends[i], parent[i] = j, ends[i] + 1, code.select(parent[i] < 0, j, parent[i])
                    entries.set(entries.get() + 1)
                    node.set(parent[i])
            with code.when(entries.get() > most):
                code.leave(entries.get())
        code.leave(entries.get())
    engine, (address,) = machine.load(machine.object_code(module.text(), module.machine), "walk")
    blocks.immortal(engine)
    return ctypes.CFUNCTYPE(c_int64, c_int64, c_int64, *[c_void_p] * 6)(address)


_remembered(merge)
_remembered(analyse)
