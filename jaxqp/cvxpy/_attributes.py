"""What a parameter's attributes promise about its value. CVXPY's rewriting of the problem relies on that."""

from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

_ROUNDING = 4
_CVXPY_TOLERANCE = 1e-10
"""CVXPY itself accepts a value that is this far beyond a limit."""
_ASYMMETRY = 1e-4
"""This share of the sizes of its two rows admits an entry of an inverse that was computed in float32."""
_EPS32 = float(np.finfo(np.float32).eps)


def projection(parameter: cp.Parameter) -> sp.csr_array:
    """The linear map that gives a value, in row-major order, the parameter's pattern or symmetry."""
    place = np.arange(parameter.size).reshape(parameter.shape)
    row = column = place[_pattern(parameter)]
    weight = 1.0
    if _is_symmetric(parameter):
        row, column, weight = np.stack([place, place]), np.stack([place, place.swapaxes(-1, -2)]), 0.5
    return sp.csr_array((np.full(row.size, weight), (row.ravel(), column.ravel())), shape=(place.size, place.size))


def _pattern(parameter: Any) -> np.ndarray:
    """Which entries may be other than zero."""
    if parameter.attributes["diag"]:
        return np.broadcast_to(np.eye(parameter.shape[-1], dtype=bool), parameter.shape)
    pattern = np.full(parameter.shape, not parameter.attributes["sparsity"])
    if parameter.attributes["sparsity"]:
        pattern[tuple(parameter.attributes["sparsity"])] = True
    return pattern


def _is_symmetric(parameter: Any) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _marked(parameter: Any, name: str) -> np.ndarray:
    """Which entries are "integer", or "boolean". The attribute's format varies with the version, so CVXPY reads it."""
    if not parameter.attributes[name]:
        return np.array(False)
    twin: Any = cp.Parameter(parameter.shape, **{name: parameter.attributes[name]})
    return np.asarray(twin.project(np.full(parameter.shape, 0.25)) == 0)


class Attributes:
    """The test of one parameter's value."""

    def __init__(self, parameter: Any) -> None:
        given, boolean, pattern = parameter.attributes, _marked(parameter, "boolean"), _pattern(parameter)
        self.names = [name for name, value in given.items() if value is not None and value is not False]
        bounds: Any = given["bounds"] or (-np.inf, np.inf)
        lower, upper = (bound.toarray() if sp.issparse(bound) else bound for bound in bounds)
        self._lower = np.maximum(lower, np.where(boolean | given["nonneg"] | given["pos"], 0, -np.inf))
        self._upper = np.minimum(upper, 0 if given["nonpos"] or given["neg"] else np.where(boolean, 1, np.inf))
        self._whole = boolean | _marked(parameter, "integer")
        self._pattern = None if pattern.all() else pattern
        self._symmetric, self._curvature = _is_symmetric(parameter), int(given["PSD"]) - int(given["NSD"])

    def __call__(self, value: Array, dtype: Any) -> tuple[Array, list[Array]]:
        """The value in `dtype` and within its limits, and flags that are all true if it was valid up to rounding."""
        eps = max(float(jnp.finfo(kind).eps) for kind in (value.dtype, dtype) if jnp.issubdtype(kind, jnp.floating))
        value = value.astype(dtype)
        given = nearest = lax.stop_gradient(value)
        if (self._lower > -np.inf).any() or (self._upper < np.inf).any():
            nearest = jnp.clip(given, self._lower.astype(given.dtype), self._upper.astype(given.dtype))
            value = jnp.where(nearest == given, value, nearest + jnp.where(jnp.isfinite(given), value - given, 0))
        if self._whole.any():
            nearest = jnp.where(self._whole, jnp.round(nearest), nearest)
        if self._pattern is not None:
            nearest = jnp.where(self._pattern, nearest, 0)
        # A large entry elsewhere, such as a weight of 1e9, does not make a weight of −1 a rounding error.
        noise = _ROUNDING * eps * jnp.minimum(jnp.max(jnp.abs(given), initial=0), 1)
        allowance = _CVXPY_TOLERANCE + noise + _ROUNDING * eps * jnp.abs(nearest)
        flags = [] if nearest is given else [(given == nearest) | (jnp.abs(given - nearest) < allowance)]
        if self._symmetric:
            roots = jnp.sqrt(jnp.max(jnp.where(jnp.isinf(given), 0, jnp.abs(given)), -1, keepdims=True))
            allowance = noise + max(_ASYMMETRY, _ROUNDING * eps) * roots * roots.mT
            flags.append((given == given.mT) | (jnp.abs(given - given.mT) <= allowance))
        if self._curvature:
            flags.append(_is_semidefinite(self._curvature * (given / 2 + given.mT / 2), noise, eps))
        return value, flags


def _is_semidefinite(P: Array, noise: Array, eps: float) -> Array:
    """Up to the rounding of an L @ L.T, which may have been formed in float32 and then widened."""
    n, info = P.shape[-1], jnp.finfo(P.dtype)
    sizes = jnp.abs(P) * (_ROUNDING * max(n * _EPS32, n**0.5 * eps)) + noise + info.tiny / info.eps
    shifted = jnp.where(np.eye(n, dtype=bool), P + sizes, P)
    # Two batched LAPACK calls at once can deadlock jaxlib 0.10.2, so a CPU takes the samples in turn.
    return lax.platform_dependent(shifted, cpu=sequential_vmap(_has_factor), default=_has_factor)


def _has_factor(P: Array) -> Array:
    return lax.linalg.cholesky(P, symmetrize_input=False)[..., -1, -1] > 0
