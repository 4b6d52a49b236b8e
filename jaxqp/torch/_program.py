"""A JAX function from arrays to arrays, and the compiled functions that PyTorch's transformations ask of it."""

import contextlib
import functools
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Places = tuple[int, ...]
"""Positions in a list of arguments or of results."""
Kinds = tuple[tuple[tuple[Any, ...], Any], ...]
"""The shape and the dtype of each argument or result."""

_KEPT_SHAPES = 1024
PROGRAMS: "weakref.WeakValueDictionary[str, Program]" = weakref.WeakValueDictionary()
"""By their keys. A PyTorch graph can hold a string, but not a function."""


class Program:
    """Each derived program is made once, so that it is compiled once."""

    def __init__(self, function: Callable[..., Any], x64: bool) -> None:
        """`function` takes arrays, and returns a pytree of them. `x64` is the value of JAX's flag while it runs."""
        self.x64, self.key = x64, uuid.uuid4().hex
        PROGRAMS[self.key] = self
        self.run = jax.jit(function)
        self.linearize = jax.jit(self._linearize, static_argnums=0)
        self.results = functools.lru_cache(_KEPT_SHAPES)(self._results)
        self.reverse = functools.cache(functools.partial(Reverse, self))
        self.forward = functools.cache(self._forward)
        self.mapped = functools.cache(self._mapped)

    @contextlib.contextmanager
    def on(self, device: Any) -> Iterator[None]:
        """JAX's settings while the program is traced or run."""
        with jax.enable_x64(self.x64), jax.default_device(device), jax.disable_jit(False):
            yield

    def _results(self, kinds: Kinds, device: Any) -> tuple[Kinds, Any]:
        """The shapes and dtypes of the results, and the structure of their pytree."""
        with self.on(device):
            arguments = (jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in kinds)
            leaves, structure = jax.tree.flatten(self.run.eval_shape(*arguments))
        return tuple((leaf.shape, leaf.dtype) for leaf in leaves), structure

    def _of(self, moving: Places, arguments: Sequence[Array]) -> Callable[..., Any]:
        """The function of the moving arguments alone. It returns the results that have a derivative, and then all."""

        def restricted(*values: Array) -> tuple[dict[int, Array], list[Array]]:
            changed = dict(zip(moving, values, strict=True))
            results = jax.tree.leaves(self.run(*(changed.get(k, argument) for k, argument in enumerate(arguments))))
            return {k: result for k, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)}, results

        return restricted

    def _linearize(self, moving: Places, *arguments: Array) -> tuple[list[Array], Any]:
        """The results, and their derivative: a linear function that is a pytree of the arrays that it needs."""
        _, linear, results = jax.linearize(self._of(moving, arguments), *(arguments[k] for k in moving), has_aux=True)
        return results, linear

    def _forward(self, moving: Places) -> "Program":
        """From the tangents of the moving arguments, and then the arguments, to the tangents of the results."""

        def tangents(*arrays: Array) -> dict[int, Array]:
            changes, arguments = arrays[: len(moving)], arrays[len(moving) :]
            return jax.jvp(self._of(moving, arguments), tuple(arguments[k] for k in moving), changes, has_aux=True)[1]

        return Program(tangents, self.x64)

    def _mapped(self, axes: tuple[int | None, ...]) -> "Program":
        return Program(jax.vmap(self.run, axes), self.x64)


class Reverse(Program):
    """From the cotangents of a program's used results, and then its arguments, to the gradients of the moving ones."""

    def __init__(self, source: Program, moving: Places, used: Places) -> None:
        super().__init__(self._gradients, source.x64)
        self.source, self.moving, self.used = source, moving, used
        self.pull_back = jax.jit(self._pull_back)

    def _gradients(self, *arrays: Array) -> list[Array]:
        return self._pull_back(self.source.linearize(self.moving, *arrays[len(self.used) :])[1], *arrays)

    def _pull_back(self, linear: Any, *arrays: Array) -> list[Array]:
        """The same, given the derivative. PyTorch's gradient of a complex number is the conjugate of JAX's."""
        cotangents, arguments = arrays[: len(self.used)], arrays[len(self.used) :]

        def of_used(*tangents: Array) -> list[Array]:
            changes = linear(*tangents)
            return [changes[k] for k in self.used]

        transposed = jax.linear_transpose(of_used, *(arguments[k] for k in self.moving))
        return [gradient.conj() for gradient in transposed([cotangent.conj() for cotangent in cotangents])]
