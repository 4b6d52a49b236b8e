"""The structures that generated code shares with XLA and with Python.

XLA's are those of jaxlib's `xla/ffi/api/c_api.h`, under the same names, up to the last field that is used.
"""

import ctypes
from ctypes import c_int32, c_int64, c_void_p
from typing import Any

from jaxqp._compiler.code import Code, Value

API_VERSION = (0, 3)
"""That of the oldest jaxlib. XLA accepts handlers that are older than itself."""
INVALID_ARGUMENT = 3
_KINDS: dict[Any, str] = {c_int32: "i32", c_int64: "i64", c_void_p: "ptr"}


def _structure(name: str, /, **fields: Any) -> Any:
    return type(name, (ctypes.Structure,), {"_fields_": list(fields.items())})


def _xla(name: str, **fields: Any) -> Any:
    return _structure(f"XLA_FFI_{name}", struct_size=c_int64, extension_start=c_void_p, **fields)


def _pointers(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), c_void_p)


Version = _xla("Api_Version", major_version=c_int32, minor_version=c_int32)
Metadata = _structure("XLA_FFI_Metadata", struct_size=c_int64, api_version=Version, traits=c_int32)
MetadataExtension = _structure("XLA_FFI_Metadata_Extension", extension_base=c_int64 * 3, metadata=c_void_p)
Buffer = _xla("Buffer", dtype=c_int32, data=c_void_p, rank=c_int64, dims=c_void_p)
ByteSpan = _structure("XLA_FFI_ByteSpan", ptr=c_void_p, len=c_int64)
Args = _xla("Args", size=c_int64, **_pointers("types args"))
Rets = _xla("Rets", size=c_int64, **_pointers("types rets"))
Attrs = _xla("Attrs", size=c_int64, **_pointers("types names attrs"))
CallFrame = _xla(
    "CallFrame", api=c_void_p, ctx=c_void_p, stage=c_int32, args=Args, rets=Rets, attrs=Attrs, future=c_void_p
)
_FUNCTIONS = """Error_Create Error_GetMessage Error_Destroy Handler_Register Stream_Get Type_Register
ExecutionContext_Get State_Set State_Get DeviceMemory_Allocate DeviceMemory_Free ThreadPool_Schedule
ThreadPool_NumThreads Future_Create Future_SetAvailable Future_SetError"""
Api = _xla("Api", api_version=Version, internal_api=c_void_p, **{f"XLA_FFI_{f}": c_void_p for f in _FUNCTIONS.split()})
ARGUMENTS = {
    "Error_Create": _xla("Error_Create_Args", message=c_void_p, errc=c_int32),
    "ThreadPool_Schedule": _xla("ThreadPool_Schedule_Args", **_pointers("ctx task data")),
    "ThreadPool_NumThreads": _xla("ThreadPool_NumThreads_Args", **_pointers("ctx num_threads")),
    "Future_Create": _xla("Future_Create_Args", future=c_void_p),
    "Future_SetAvailable": _xla("Future_SetAvailable_Args", future=c_void_p),
    "Future_SetError": _xla("Future_SetError_Args", **_pointers("future error")),
}
"""Those of the functions of `Api` that are called."""

Loaded = _structure(
    "Loaded",
    name=ctypes.c_char * 32,
    **_pointers("next prologue group"),
    **dict.fromkeys(("lanes", "batch_axes", "shared_bytes", "own_bytes", "work"), c_int64),
)
"""A kernel that is ready to run, in a list of them."""
Block = _structure("Block", tag=c_int64, busy=c_int64, size=c_int64, **_pointers("memory next next_held"))
"""Memory that outlasts a call, in a list of such blocks."""
Worker = _structure("Worker", held=c_void_p, error=c_void_p, threads=c_int64)
"""One thread's part in a call: the list of blocks that it holds, the message if it has failed, and how many work."""
Job = _structure(
    "Job",
    caller=Worker,
    **_pointers("kernel api future shared lengths"),
    **dict.fromkeys(("count", "next", "working"), c_int64),
    buffers=c_void_p,
)
"""One call. The addresses of all of its buffers begin at the last field."""


class Record:
    """Generated code's access to one of these structures."""

    def __init__(self, code: Code, pointer: Value, structure: Any) -> None:
        self._code, self.pointer, self._structure = code, pointer, structure
        self._types = dict(structure._fields_)

    @staticmethod
    def new(code: Code, structure: Any, **fields: Any) -> "Record":
        """One on the stack. Its other fields are zero."""
        record = Record(code, code.stack(f"[{ctypes.sizeof(structure) // 8} x i64]"), structure)
        for name in record._types:
            record[name] = fields.get(name, 0)
        return record

    def address(self, name: str) -> Value:
        return self._code.offset(self.pointer, getattr(self._structure, name).offset)

    def __getitem__(self, name: str) -> Any:
        if self._types[name] in _KINDS:
            return self._code.load(self.address(name), _KINDS[self._types[name]])
        return Record(self._code, self.address(name), self._types[name])

    def __setitem__(self, name: str, value: Any) -> None:
        self._code.store(self.address(name), self._code.like(value, _KINDS[self._types[name]], 0))

    def atomic(self, operation: str, name: str, value: Any) -> Value:
        """Change a field, and return what it was."""
        value = self._code.like(value, _KINDS[self._types[name]], 0)
        return self._code.op(f"atomicrmw {operation} {self.address(name)}, {value} acq_rel", value.kind)
