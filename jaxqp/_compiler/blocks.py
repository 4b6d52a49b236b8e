"""Memory that is kept from call to call: workspaces, and the tables that Python works out for a sparse pattern.

Fresh pages would cost a long solve a fifth of its time, and a call into Python has to wait for the interpreter's lock.
So generated code takes a free block with the right tag by itself, and calls Python only if there is none. A block
belongs to one thread until that gives it back.
"""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from ctypes import c_int64, c_void_p
from typing import Any

import llvmlite.binding as llvm

from jaxqp._compiler.abi import Block, Record, Worker
from jaxqp._compiler.code import Code, Module, Value, Variable
from jaxqp._compiler.memory import SLACK

MOST_BYTES, MOST_BLOCKS = 2**28, 96
"""Beyond these, the oldest blocks that are not in use are freed."""
OUT_OF_MEMORY = "jaxqp's kernel ran out of memory. Pass the matrices as sparse arrays, or solve a smaller problem."
_ALIGNMENT, _SIZE_BITS = 64, 3

_malloc = ctypes.PYFUNCTYPE(c_void_p, ctypes.c_size_t)(("PyMem_RawMalloc", ctypes.pythonapi))
_free = ctypes.PYFUNCTYPE(None, c_void_p)(("PyMem_RawFree", ctypes.pythonapi))
_lock = threading.RLock()
_first = c_void_p()
_kept: list[tuple[Any, int]] = []
"""The blocks that have memory, each with the address to free, the oldest first."""
_empty: list[Any] = []
SYMBOLS: dict[str, Callable[[], int]] = {}
"""The addresses that take an import to find. Each is looked up when a kernel that names it is loaded."""
native: dict[str, Any] = {}
"""The functions of `write_functions` that Python calls, once they are loaded."""


def immortal(value: Any) -> Any:
    """XLA's threads may still run while Python shuts down, so what they use is never freed."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
    return value


def callback(*types: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let generated code call `jaxqp_<name>(worker, ...)`, which returns a pointer, or null and sets the error."""

    def export(function: Callable[..., Any]) -> Callable[..., Any]:
        def guarded(worker: int, *args: Any) -> Any:
            try:
                return function(*args)
            except BaseException as error:  # ctypes would print it, and go on.
                message = OUT_OF_MEMORY if isinstance(error, MemoryError) else str(error) or repr(error)
                Worker.from_address(worker).error = ctypes.addressof(_kept_text(message))

        pointer = immortal(ctypes.CFUNCTYPE(c_void_p, c_void_p, *types)(guarded))
        llvm.add_symbol(f"jaxqp_{function.__name__}", ctypes.cast(pointer, c_void_p).value)
        return function

    return export


@functools.cache
def _kept_text(message: str) -> Any:
    return immortal(ctypes.create_string_buffer(message.encode()))


llvm.add_symbol("jaxqp_blocks", ctypes.addressof(immortal(_first)))


def new_block(tag: int, size: int) -> Any:
    """A block that is busy."""
    with _lock:
        trim(size)
        address = _malloc(size + SLACK + _ALIGNMENT)
        if not address:
            raise MemoryError
        if not _empty:
            _empty.append(immortal(Block(busy=1, next=_first.value)))
            _first.value = ctypes.addressof(_empty[0])
        block = _empty.pop()
        block.tag, block.size, block.memory = tag, size, address + -address % _ALIGNMENT
        _kept.append((block, address))
        return block


@callback(c_int64)
def allocate(size: int) -> int:
    return ctypes.addressof(new_block(size, size))


@callback(c_int64)
def trim(room: int) -> None:
    """Free blocks until the others and `room` are within the limits. One that is freed stays busy."""
    with _lock:
        total = room + sum(block.size for block, _ in _kept)
        for block, address in sorted(_kept, key=lambda pair: pair[0].size <= MOST_BYTES):
            if (total > MOST_BYTES or len(_kept) >= MOST_BLOCKS) and native["seize"](ctypes.addressof(block)):
                _kept.remove((block, address))
                _empty.append(block)
                total, block.tag = total - block.size, 0
                _free(address)


@contextlib.contextmanager
def each(code: Code, first: Value, structure: Any, *, unless: Variable | None = None) -> Iterator[Record]:
    """A loop over a linked list, which ends early once the pointer `unless` is set."""
    at = Variable(first)
    with code.loop() as go_on_if:
        go_on_if(at.get().ne(0) if unless is None else at.get().ne(0) & unless.get().eq(0))
        record = Record(code, at.get(), structure)
        at.set(record["next"])
        yield record


def hold(worker: Record, block: Record) -> None:
    block["next_held"], worker["held"] = worker["held"], block.pointer


def write_functions(module: Module) -> None:
    with module.function("jaxqp_seize", ["ptr"], "i64", public=True) as code:
        code.leave(1 - Record(code, code.parameters[0], Block).atomic("xchg", "busy", 1))

    # The memory of a free block with this tag, or null.
    with module.function("jaxqp_find", ["ptr", "i64"], "ptr", public=True) as code:
        worker, tag = Record(code, code.parameters[0], Worker), code.parameters[1]
        first = code.load(code.symbol("jaxqp_blocks"), "ptr")
        with (
            each(code, first, Block) as block,
            code.when(block["tag"].eq(tag)),
            code.when(block.atomic("xchg", "busy", 1).eq(0)),
        ):
            with code.when(block["tag"].eq(tag)):  # Python may have used it anew in between.
                hold(worker, block)
                code.leave(block["memory"])
            block.atomic("xchg", "busy", 0)
        code.leave(code.const(0, "ptr"))

    # At least so many bytes, or null. Sizes are rounded up, so that kernels can share blocks.
    with module.function("jaxqp_borrow", ["ptr", "i64"], "ptr", public=True) as code:
        worker, size = Record(code, code.parameters[0], Worker), code.parameters[1] | 0xFFFF
        zeros = code.external("llvm.ctlz.i64", [size, code.const(True, "i1")], "i64")
        size = (size | code.index(-1) >> zeros + _SIZE_BITS) + 1
        memory = code.call("jaxqp_find", [worker.pointer, size], "ptr")
        with code.when(memory.ne(0)):
            code.leave(memory)
        code.leave(held_from(code, worker, "jaxqp_allocate", size))

    # Give back the blocks that were taken after this one.
    with module.function("jaxqp_release", ["ptr", "ptr"], public=True) as code:
        worker, last = Record(code, code.parameters[0], Worker), code.parameters[1]
        first, total = worker["held"], Variable(code.index(0))
        worker["held"], at = last, Variable(first)
        with code.loop() as go_on_if:
            go_on_if(at.get().ne(last))
            block = Record(code, at.get(), Block)
            at.set(block["next_held"])
            total.set(total.get() + block["size"])
            block.atomic("xchg", "busy", 0)
        with code.when(total.get() * worker["threads"] > MOST_BYTES):
            code.external("jaxqp_trim", [worker.pointer, code.index(0)], "ptr")


def held_from(code: Code, worker: Record, name: str, *args: Value) -> Value:
    """The memory of the block that a `callback` returns, or null."""
    block = Record(code, code.external(name, [worker.pointer, *args], "ptr"), Block)
    memory = Variable(block.pointer)
    with code.when(block.pointer.ne(0)):
        hold(worker, block)
        memory.set(block["memory"])
    return memory.get()
