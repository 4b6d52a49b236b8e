"""The one handler that XLA calls for every kernel. It finds the kernel, and spreads the batch over XLA's threads.

A call carries its kernel as its only attribute, so a serialised executable needs nothing else. The calling thread works
too, and nobody waits: the last thread to leave completes XLA's future.
"""

import ctypes
import functools
import threading
from ctypes import c_int64, c_void_p
from typing import Any

import llvmlite.binding as llvm

from jaxqp._compiler import abi, blocks, machine
from jaxqp._compiler.abi import Job, Loaded, Record, Worker
from jaxqp._compiler.code import Code, Module, Value, Variable
from jaxqp._compiler.kernel import NAME_LENGTH, Kernel
from jaxqp._compiler.memory import Array

_WORTH_A_THREAD = 100_000
"""From this much of `Kernel.work` on, a further thread gains more than it takes to wake it."""
_MOST_GROUPS = 16
"""A thread takes up to this many groups in a row, so that threads seldom write to the same cache line."""
_first, _lock = blocks.immortal(c_void_p()), threading.Lock()
_loaded: dict[str, Any] = {}


@functools.cache
def handler() -> Any:
    """The function to register with XLA."""
    module, shared = Module(machine.host()), ("jaxqp_find", "jaxqp_borrow")
    blocks.write_functions(module)
    _write_work(module)
    with module.function("handler", ["ptr"], "ptr", public=True) as code:
        _handle(code, Record(code, code.parameters[0], abi.CallFrame))
    llvm.add_symbol("jaxqp_kernels", ctypes.addressof(_first))
    engine, (entry, seize, *others) = machine.load(
        machine.object_code(module.text(), module.machine), "handler", "jaxqp_seize", *shared
    )
    blocks.immortal(engine)
    blocks.native["seize"] = ctypes.PYFUNCTYPE(c_int64, c_void_p)(seize)
    for name, address in zip(shared, others, strict=True):
        llvm.add_symbol(name, address)
    return ctypes.CFUNCTYPE(c_void_p, c_void_p)(entry)


def load(text: str) -> int:
    """Make a kernel ready, if it is not. The handler does so by itself for a call that another process lowered."""
    name = text[:NAME_LENGTH]
    with _lock:
        if name not in _loaded:
            handler()
            kernel = Kernel.from_text(text)
            kernel.check()
            for symbol, address in blocks.SYMBOLS.items():
                if symbol.encode() in kernel.code:
                    llvm.add_symbol(symbol, address())
            engine, functions = machine.load(kernel.code, "prologue", "group")
            sizes = (kernel.lanes, kernel.batch_axes, kernel.shared_bytes, kernel.own_bytes, kernel.work)
            _loaded[name] = blocks.immortal((Loaded(name.encode(), _first.value, *functions, *sizes), engine))[0]
            _first.value = ctypes.addressof(_loaded[name])
        return ctypes.addressof(_loaded[name])


@blocks.callback(c_void_p, c_int64)
def load_attribute(text: int, length: int) -> int:
    return load(ctypes.string_at(text, length).decode())


def _xla(code: Code, api: Value, name: str, **fields: Any) -> tuple[Value, Record]:
    """Call a function of XLA's, and return its error and its arguments."""
    structure = abi.ARGUMENTS[name]
    arguments = Record.new(code, structure, struct_size=ctypes.sizeof(structure), **fields)
    return code.call(Record(code, api, abi.Api)[f"XLA_FFI_{name}"], [arguments.pointer], "ptr"), arguments


def _error(code: Code, api: Value, message: Value) -> Value:
    return _xla(code, api, "Error_Create", message=message, errc=abi.INVALID_ARGUMENT)[0]


def _handle(code: Code, frame: Record) -> None:
    null, caller = code.const(0, "ptr"), Record.new(code, Worker, threads=1)
    with code.when(frame["extension_start"].ne(0)):  # XLA asks for the version as it registers a handler.
        metadata = Record(code, Record(code, frame["extension_start"], abi.MetadataExtension)["metadata"], abi.Metadata)
        version, metadata["traits"] = metadata["api_version"], 0
        version["major_version"], version["minor_version"] = abi.API_VERSION
        code.leave(null)

    def stop_if_failed() -> None:
        with code.when(caller["error"].ne(0)):
            code.call("jaxqp_release", [caller.pointer, null])
            code.leave(_error(code, frame["api"], caller["error"]))

    kernel = Record(code, _find_kernel(code, frame, caller), Loaded)
    stop_if_failed()
    buffers = frame["args"]["size"] + frame["rets"]["size"]
    head = (buffers + kernel["batch_axes"]) * 8 + (ctypes.sizeof(Job) + 63) & -64
    job = Record(code, code.call("jaxqp_borrow", [caller.pointer, head + kernel["shared_bytes"]], "ptr"), Job)
    stop_if_failed()
    job["kernel"], job["api"], job["next"], job["future"] = kernel.pointer, frame["api"], 0, 0
    job["shared"], job["lengths"] = code.offset(job.pointer, head), code.offset(job.address("buffers"), buffers, 8)
    job["count"] = count = _read_buffers(code, frame, job, kernel["batch_axes"])
    with code.when(count > 0):
        code.call(kernel["prologue"], [caller.pointer, job.pointer, job["shared"], null, null])
    stop_if_failed()

    threads = Variable(code.index(1))
    wanted = code.least(count * kernel["work"] // _WORTH_A_THREAD, (count + kernel["lanes"] - 1) // kernel["lanes"])
    with code.when(wanted > 1):
        code.store(pool := code.stack("i64"), code.index(1))
        _xla(code, frame["api"], "ThreadPool_NumThreads", ctx=frame["ctx"], num_threads=pool)
        threads.set(code.least(code.load(pool, "i64"), wanted))
    owner, job["working"] = job["caller"], threads.get()
    owner["held"], owner["error"], owner["threads"] = caller["held"], 0, threads.get()
    with code.when(threads.get() > 1):
        job["future"] = frame["future"] = _xla(code, frame["api"], "Future_Create")[1]["future"]
        with code.range(1, threads.get()):
            task = Value(code, "@task", "ptr")
            _xla(code, frame["api"], "ThreadPool_Schedule", ctx=frame["ctx"], task=task, data=job.pointer)
    code.leave(code.call("task", [job.pointer], "ptr"))


def _find_kernel(code: Code, frame: Record, caller: Record) -> Value:
    text = Record(code, code.load(frame["attrs"]["attrs"], "ptr"), abi.ByteSpan)
    found, name = Variable(code.const(0, "ptr")), code.load(text["ptr"], "i8", NAME_LENGTH)
    with blocks.each(code, code.load(code.symbol("jaxqp_kernels"), "ptr"), Loaded, unless=found) as kernel:
        same = code.load(kernel.address("name"), "i8", NAME_LENGTH).eq(name)
        found.set(code.select(code.external(f"llvm.vector.reduce.and.{same.suffix}", [same], "i1"), kernel.pointer, 0))
    with code.when(found.get().eq(0)):
        found.set(code.external("jaxqp_load_attribute", [caller.pointer, text["ptr"], text["len"]], "ptr"))
    return found.get()


def _read_buffers(code: Code, frame: Record, job: Record, batch_axes: Value) -> Value:
    """Copy what is needed after the handler has returned, and give the size of the batch."""
    addresses = job.address("buffers")
    for side in ("args", "rets"):
        with code.range(0, frame[side]["size"]) as k:
            buffer = Record(code, code.load(code.offset(frame[side][side], k, 8), "ptr"), abi.Buffer)
            code.store(code.offset(addresses, k, 8), buffer["data"])
        addresses = code.offset(addresses, frame[side]["size"], 8)
    count, dims = Variable(code.index(1)), Record(code, code.load(frame["rets"]["rets"], "ptr"), abi.Buffer)["dims"]
    with code.range(0, batch_axes) as axis:
        code.store(code.offset(job["lengths"], axis, 8), length := code.load(code.offset(dims, axis, 8), "i64"))
        count.set(count.get() * length)
    return count.get()


def _write_work(module: Module) -> None:
    """`task` is one thread's part. It returns the call's error if there is no future to take that."""
    with module.function("task", ["ptr"], "ptr") as code:
        job, null = Record(code, code.parameters[0], Job), code.const(0, "ptr")
        worker = Record.new(code, Worker, threads=job["caller"]["threads"])
        _take_groups(code, job, worker)
        code.call("jaxqp_release", [worker.pointer, null])
        with code.when(worker["error"].ne(0)):
            job["caller"].atomic("xchg", "error", worker["error"])
        with code.when(job.atomic("sub", "working", 1).ne(1)):
            code.leave(null)

        api, future, message, error = job["api"], job["future"], job["caller"]["error"], Variable(null)
        worker["held"], worker["threads"] = job["caller"]["held"], 1
        code.call("jaxqp_release", [worker.pointer, null])
        with code.when(message.ne(0)):
            error.set(_error(code, api, message))
        with code.when(future.eq(0)):
            code.leave(error.get())
        with code.when(message.ne(0)):
            _xla(code, api, "Future_SetError", future=future, error=error.get())
            code.leave(null)
        _xla(code, api, "Future_SetAvailable", future=future)
        code.leave(null)


def _take_groups(code: Code, job: Record, worker: Record) -> None:
    """The last problem also fills the spare lanes of the last group. Those that are postponed gather in `slow`."""
    kernel, width, count = Record(code, job["kernel"], Loaded), code.machine.width, job["count"]
    lanes, workspace = kernel["lanes"], code.call("jaxqp_borrow", [worker.pointer, kernel["own_bytes"]], "ptr")
    samples, postponed, mark = code.stack(f"<{width} x i64>"), code.stack("i64"), worker["held"]
    slow, waiting = Array.vector(code, code.stack(f"[{2 * width} x i64]"), "i64", 2 * width), Variable(code.index(0))

    def run(numbers: Value, patience: Any) -> Value:
        code.store(samples, numbers)
        code.store(postponed, code.index(patience))
        with code.when(worker["error"].eq(0)):
            code.call(kernel["group"], [worker.pointer, job.pointer, workspace, samples, postponed])
            code.call("jaxqp_release", [worker.pointer, mark])
        return code.load(postponed, "i64")

    with code.loop() as go_on_if:
        groups = (count - job.atomic("add", "next", 0)) // (lanes * worker["threads"] * 4)
        length = lanes * code.least(code.intrinsic("smax", groups, 1), _MOST_GROUPS)
        first = Variable(job.atomic("add", "next", length))
        end = code.least(first.get() + length, count)
        go_on_if(first.get() < count)
        with code.loop() as go_on_with_these:
            go_on_with_these(first.get() < end)
            numbers = first.get() + code.counting(width) % lanes
            bits = run(code.least(numbers, count - 1), code.select(count > lanes, 0, -1))
            with code.when(bits > 0), code.range(0, code.least(count - first.get(), lanes)) as lane:
                slow[waiting.get()] = first.get() + lane
                waiting.set(waiting.get() + (bits >> lane & 1))
            with code.when(waiting.get() >= lanes):
                waiting.set(waiting.get() - lanes)
                run(slow[slow.pack(waiting.get())], -1)
            first.set(first.get() + lanes)
    with code.when(waiting.get() > 0):
        run(code.select(code.counting(width) < waiting.get(), slow[slow.pack(0)], slow[0]), -1)
