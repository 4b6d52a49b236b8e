"""How arguments become the kernel's operands. The orders are those of `cpp/ffi/call.h`."""

import enum
import math
from typing import Any

import numpy as np

from jaxqp._inputs.matrices import Diagonal, Matrix, Rows
from jaxqp._inputs.sparse import Sparse


class Operation(enum.IntEnum):
    SOLVE = 0
    SOLVE_ON_FACE = 1
    SOLVE_ON_FACE_TRANSPOSED = 2
    SOLVE_SYSTEM = 3


MOST_SPARSE_SIZE = 2**29
"""Variables, rows and stored entries together, as in `cpp/linear/pattern.h`."""

_SLOTS = (
    *("Q", "Q_rows", "Q_columns", "A", "A_rows", "A_columns", "G", "G_rows", "G_columns"),
    *("c", "lower", "upper", "lb", "ub", "softness", "penalty", "smoothing", "tol"),
    *("guess_x", "guess_y", "guess_z_box", "guess_usable", "valid"),
    *("diagonal", "free", "compliance", "live", "hard", "dependent", "rhs", "root_x", "root_y", "root_u"),
    *("curvature", "weights", "shift", "f", "g"),
)


def arrange(
    operation: Operation, Q: Matrix, C: Rows, batch_axes: int, limits: tuple[int, int, int] = (0, 0, 0), **vectors: Any
) -> tuple[list[Any], np.ndarray]:
    """The operands that are present, and the layout that tells the kernel what they are.

    `limits` are those on the steps, the turns and the opening of a solve.
    """
    named = dict(vectors)
    for name, matrix in (("Q", Q), ("A", C.A), ("G", C.G)):
        named[name] = matrix.entries  # type: ignore[attr-defined]
        if isinstance(matrix, Sparse):
            named |= {f"{name}_rows": matrix.rows, f"{name}_columns": matrix.columns}
    present = [slot for slot, name in enumerate(_SLOTS) if named.get(name) is not None]

    def height(matrix: Any) -> int:
        return matrix.shape[0] if isinstance(matrix, Sparse) else matrix.entries.shape[batch_axes]

    sizes = (height(Q), height(C.A), height(C.G), isinstance(Q, Diagonal), *(min(limit, 2**31 - 1) for limit in limits))
    if any(isinstance(matrix, Sparse) for matrix in (Q, C.A, C.G)):
        _check_size(sum(sizes[:3]), {name: math.prod(named[name].shape[batch_axes:]) for name in "QAG"})
    layout = (operation, *sizes, sum(1 << slot for slot in present), batch_axes)
    return [named[_SLOTS[slot]] for slot in present], np.array(layout, np.int64)


def _check_size(unknowns: int, entries: dict[str, int]) -> None:
    if unknowns + sum(entries.values()) > MOST_SPARSE_SIZE:
        stored = ", ".join(f"{name} stores {count:,}" for name, count in entries.items())
        raise ValueError(
            f"The sparse problem is too large for the kernel, which takes {MOST_SPARSE_SIZE:,} variables, rows and "
            f"stored entries together. It has {unknowns:,} variables and rows, and {stored}. A dense matrix beside a "
            "sparse one counts as full, so make it sparse. Otherwise pass engine='jax', or an Operator."
        )
