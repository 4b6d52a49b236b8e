"""Small functions of vectors, all of which accept empty ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._target import target

_LOGARITHM_BITS = 8
"""The bits of a mantissa that count in a logarithm."""


def join(*parts: Array) -> Array:
    return lax.concatenate(parts, parts[0].ndim - 1)


def total(v: Array) -> Array:
    return lax.reduce_sum(v, tuple(range(v.ndim)))


def largest(v: Array) -> Array:
    """The largest entry, or zero if that is larger."""
    return jnp.max(v, initial=0)


def least_positive(v: Array) -> Array:
    """Or inf if there is none."""
    return jnp.min(jnp.where(v > 0, v, jnp.inf), initial=jnp.inf)


def count(flags: Array, like: Array) -> Array:
    return total(flags.astype(like.dtype))


def take(v: Array, index: Array) -> Array:
    """v[index], where an index out of range takes the nearest end."""
    return jnp.take(v, index, axis=0, mode="clip")


def is_finite(v: Array) -> Array:
    return jnp.abs(v) < jnp.inf


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero wherever top is."""
    return jnp.where(top == 0, 0, top / bottom)


def denoise(value: Array, noise: Array) -> Array:
    return jnp.where(jnp.abs(value) <= noise, 0, value)


def beyond(v: Array, lower: Array, upper: Array) -> Array:
    """How far v is above `upper`, or, with a minus sign, below `lower`."""
    return v - jnp.clip(v, lower, upper)


def norm(v: Array) -> Array:
    """The 2-norm, without squares that overflow or underflow."""
    unit = power_of_two(largest(jnp.abs(lax.stop_gradient(v))))
    return unit * jnp.sqrt(total((v * (1 / unit)) ** 2))


def norm_bound(v: Array) -> Array:
    """An upper bound on the 2-norm that takes one pass and no squares. It is exact for entries of one size."""
    return jnp.sqrt(total(jnp.abs(v))) * jnp.sqrt(largest(jnp.abs(v)))


def _with_bits(v: Array) -> tuple[Array, Any]:
    """The bits of v and the dtype that they are of. A TPU's doubles are pairs of floats, and have no bits to show."""
    dtype = np.dtype(np.float32) if target().tpu else v.dtype
    return lax.bitcast_convert_type(v.astype(dtype), np.dtype(f"int{8 * dtype.itemsize}")), dtype


def power_of_two(size: Array) -> Array:
    """The power of two at or below `size`, and 1 for zero. Scaling by it is exact."""
    tiny = float(jnp.finfo(np.float32 if target().tpu else size.dtype).tiny)
    bits, dtype = _with_bits(jnp.where(size > 0, jnp.clip(size, 4 * tiny, 0.25 / tiny), 1))
    return lax.bitcast_convert_type(bits & -(1 << jnp.finfo(dtype).nmant), dtype).astype(size.dtype)


def geometric_mean(v: Array, default: Array | float) -> Array:
    """That of the positive, finite entries, to within 6%. The bits of a float are nearly its logarithm."""
    (bits, dtype), usable = _with_bits(v), (v > 0) & (v < jnp.inf)
    spare, number = jnp.finfo(dtype).nmant - _LOGARITHM_BITS, count(usable, v)
    logarithms = jnp.where(usable, bits >> spare, 0).astype(np.int32).astype(v.dtype)
    mean = (total(logarithms) / jnp.maximum(number, 1)).astype(np.int32).astype(bits.dtype)
    return jnp.where(number > 0, lax.bitcast_convert_type(mean << spare, dtype).astype(v.dtype), default)


def scrambled(bits: Any) -> Any:
    """A hash of each int32, much as in MurmurHash3's last step. `jax.random` costs more than most operators do."""
    for shift, factor in ((16, -0x7A143595), (13, -0x3D4D51CB)):
        bits = (bits ^ (bits >> shift & 0xFFFF)) * np.int32(factor)
    return bits


def irregular(length: int, dtype: Any, seed: Any = 0) -> Array:
    """A vector that depends on `seed` alone. Its entries have random signs, and sizes whose squares average 1.

    Sizes that vary little give averages that vary little, and sizes that differ keep two terms from cancelling.
    """
    bits = lax.iota(np.int32, length) + (jnp.asarray(seed).astype(np.int32) + 1) * np.int32(-0x61C88647)
    uniform = scrambled(bits).astype(dtype) * 2.0**-31
    return (uniform + jnp.sign(uniform)) * (3 / 7) ** 0.5


def clamp(value: Array) -> Array:
    """NaN as zero, and an infinity as the largest float."""
    return jnp.where(jnp.isnan(value), 0, within_range(value))


def within_range(value: Array, dtype: Any = None) -> Array:
    """An infinity as the largest float of its own dtype, or of another."""
    top = float(jnp.finfo(dtype or value.dtype).max)
    return jnp.clip(value, -top, top)


def is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def converted(value: Array, dtype: Any) -> Array:
    """Floats in `dtype`. A finite one stays finite."""
    if not is_float(value) or value.dtype == dtype:
        return value
    if value.dtype.itemsize > jnp.dtype(dtype).itemsize:
        value = jnp.where(is_finite(value), within_range(value, dtype), value)
    return value.astype(dtype)
