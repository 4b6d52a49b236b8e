"""Run a function of one problem through the compiler, for a batch."""

import ctypes
import functools

import jax
import numpy as np

from jaxqp._compiler import blocks, run
from jaxqp._compiler.build import build
from jaxqp._compiler.machine import Machine, host

X86 = {
    8: ("skylake-avx512", "+avx512f,+avx512dq,+avx512vl,+avx512bw,+avx2,+fma"),
    4: ("haswell", "+avx2,+fma"),
    2: ("x86-64", ""),
}
MACHINES = {
    width: machine
    for width, pair in X86.items()
    if host().triple.startswith("x86") and host().runs(machine := Machine(host().triple, *pair))
} or {host().width: host()}


@functools.cache
def target():
    jax.ffi.register_ffi_target("tested", jax.ffi.pycapsule(run.handler()))
    return "tested"


def on_rubbish(function, *arguments):
    """The results of a second call, whose workspaces are full of NaN. It may read that, but must not depend on it."""
    jax.block_until_ready(function(*arguments))
    for block, _ in list(blocks._kept):
        if block.tag == block.size and blocks.native["seize"](ctypes.addressof(block)):
            ctypes.memset(block.memory, 0xFF, block.size)
            block.busy = 0
    return function(*arguments)


def compiled(function, arguments, shared=(), *, lanes, width=None, checked=True):
    """The function for a batch of any size. The arguments have a batch axis unless they are `shared`."""
    axes = [(k not in shared,) for k in range(len(arguments))]
    types = [jax.ShapeDtypeStruct(a.shape[has:], a.dtype) for a, (has,) in zip(arguments, axes, strict=True)]
    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*types)
    text = build(jaxpr, axes, 1, lanes=lanes, machine=MACHINES.get(width, host()), checked=checked).to_text()

    def call(*arguments):
        size = next(len(a) for k, a in enumerate(arguments) if k not in shared)
        shapes = [jax.ShapeDtypeStruct((size, *r.shape), r.dtype) for r in jax.tree.leaves(results)]
        found = on_rubbish(jax.jit(functools.partial(jax.ffi.ffi_call(target(), shapes), kernel=text)), *arguments)
        return jax.tree.unflatten(jax.tree.structure(results), map(np.asarray, found))

    return call
