"""The factor of one large matrix, by the BLAS and LAPACK that SciPy has.

They have threads of their own, so they serve only a call that runs on one of XLA's. A batch is divided among those
instead, and takes the tiles, so the two kinds of thread never compete.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from jaxqp._compiler import blocks
from jaxqp._compiler.abi import Record, Worker
from jaxqp._compiler.code import Code, Value, Variable
from jaxqp._compiler.memory import Array
from jaxqp._compiler.tiles import ROWS, between

LARGE = 600
"""From this order on, a triangle outgrows a core's own cache, and the library's blocking pays."""
PANEL = 256
"""So many weighted rows go to the library at a time."""


@functools.cache
def _address(name: str) -> int:
    from scipy.linalg import cython_blas, cython_lapack  # noqa: PLC0415

    capsule: Any = ctypes.py_object((cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name])
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)


blocks.SYMBOLS.update({f"jaxqp_{name}": functools.partial(_address, name) for name in ("dsyrk", "dpotrf")})


def may_run(code: Code) -> Value:
    return Record(code, code.parameters[0], Worker)["threads"].eq(1)


def _fortran(code: Code, name: str, *args: Any) -> None:
    """Every argument goes by reference."""
    pointers = []
    for arg in args:
        if isinstance(arg, str | int | float):
            kind = {str: "i8", int: "i32", float: "double"}[type(arg)]
            arg = code.const(ord(arg) if isinstance(arg, str) else arg, kind)
        pointers.append(arg if arg.kind == "ptr" else code.stack(arg.type))
        if arg.kind != "ptr":
            code.store(pointers[-1], arg)
    code.external(f"jaxqp_{name}", pointers)


def factor(
    entry: Callable[..., Any],
    diagonal: Callable[..., Any],
    n: Value,
    rows: Any,
    weights: Any,
    U: Array,
    inverse: Array,
    panel: Array,
) -> Value:
    """As in `tiles.py`. The upper triangle of an array that is stored by rows is Fortran's lower one."""
    code, order, step = U.code, n.to("i32", "trunc"), U.step
    pitch, panel_pitch = (array.layout.strides[0] // 8 for array in (U, panel))
    with code.range(0, n) as i:
        with code.range(i & -step, n, step) as j:
            U[U.pack(i, j)] = entry(i, j)
        U[i, i] += diagonal(i)[0]
    filled = Variable(code.index(0))
    for m in weights.shape if rows else ():
        with code.range(0, m) as k:
            with code.when(weights[k].ne(0)):
                root, row = code.intrinsic("sqrt", weights[k]), filled.get()
                with code.range(0, n, step) as j:
                    panel[panel.pack(row, j)] = root * rows[rows.pack(k, j)]
                filled.set(row + 1)
            with code.when(filled.get().eq(PANEL) | code.index(k).eq(m - 1)):
                count = filled.get().to("i32", "trunc")
                _fortran(code, "dsyrk", "L", "N", order, count, 1.0, panel.pointer, panel_pitch, 1.0, U.pointer, pitch)
                filled.set(0)
    _fortran(code, "dpotrf", "L", order, U.pointer, pitch, info := code.stack("i32"))

    sound = Variable(code.load(info, "i32").eq(0))
    with code.range(0, padded := n + (ROWS - 1) & -ROWS) as i:
        scale = 1 / U[i, i]
        sound.set(sound.get() & ((i >= n) | (scale > 0)))
        inverse[i] = code.select(i < n, scale * scale, 0)
        with code.range(i & -max(step, ROWS), padded, step) as j:
            U[U.pack(i, j)] = between(U, U[U.pack(i, j)] * scale, j, i + 1, n)
    return sound.get()
