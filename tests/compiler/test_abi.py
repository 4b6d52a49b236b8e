"""The ctypes mirror of XLA's FFI against the header that jaxlib ships, laid out by C's rules."""

import ctypes
import re
from pathlib import Path

import jax
import pytest

from jaxqp._compiler import abi

HEADER = re.sub(r"//.*", "", Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text())
BODIES = dict(re.findall(r"struct (\w+) \{([^}]*)\}", HEADER))
SCALARS = {"size_t": ctypes.c_size_t, "int64_t": ctypes.c_int64, "int32_t": ctypes.c_int32, "int": ctypes.c_int}
SCALARS |= dict.fromkeys(re.findall(r"typedef (?:enum \{[^}]*\}|uint32_t) (\w+);", HEADER), ctypes.c_int)
MIRRORS = [
    value
    for value in (*vars(abi).values(), *abi.ARGUMENTS.values())
    if isinstance(value, type) and value.__name__.startswith("XLA_FFI_")
]
RENAMED = {
    "XLA_FFI_Error_GetDetails": "XLA_FFI_Error_GetMessage",
    "XLA_FFI_InvokeContext_Get": "XLA_FFI_ExecutionContext_Get",
}
"""Functions that are not called, and that later headers have in the same place under another name."""


def declared(name):
    fields = []
    for line in re.sub(r"_XLA_FFI_API_STRUCT_FIELD\((\w+)\)", r"\1* \1", BODIES[name]).split(";")[:-1]:
        *_, kind, field = line.split()
        found = ctypes.c_void_p if "*" in line else SCALARS.get(kind) or declared(kind)
        fields.append((RENAMED.get(field, field), found))
    return type(name, (ctypes.Structure,), {"_fields_": fields})


def places(structure):
    return [(name, getattr(structure, name).offset, ctypes.sizeof(kind)) for name, kind in structure._fields_]


def constant(name):
    return int(re.search(rf"{name}(?: =)? (\d+)", HEADER)[1])


@pytest.mark.parametrize("mirror", MIRRORS, ids=lambda mirror: mirror.__name__)
def test_each_field_is_where_the_header_has_it(mirror):
    assert places(mirror) == places(declared(mirror.__name__))[: len(mirror._fields_)]


@pytest.mark.parametrize("function", abi.ARGUMENTS)
def test_a_function_gets_all_of_its_arguments(function):
    """The mirror of what XLA passes may stop early. That of what it is passed may not."""
    argument = re.search(rf"typedef XLA_FFI_Error\* XLA_FFI_{function}\(\s*(\w+)\* args\)", HEADER)[1]
    assert places(abi.ARGUMENTS[function]) == places(declared(argument))


def test_the_constants():
    assert constant("XLA_FFI_Error_Code_INVALID_ARGUMENT") == abi.INVALID_ARGUMENT
    assert constant("XLA_FFI_API_MAJOR") == abi.API_VERSION[0] and constant("XLA_FFI_API_MINOR") >= abi.API_VERSION[1]
