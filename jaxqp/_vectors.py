"""Small functions of vectors, all of which accept empty ones."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._sharding import varying

_SHORT = 512
"""Vectors up to this length are reduced side by side. A longer one is worth a pass of its own, which is vectorised."""
_LOGARITHM_BITS = 8
"""The bits of a mantissa that count in a logarithm."""


def join(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


def largest(v: Array) -> Array:
    """The largest entry, or zero if that is larger."""
    return jnp.max(v, initial=0)


def in_one_pass(
    *, sums: Sequence[Array] = (), maxima: Sequence[Array] = (), minima: Sequence[Array] = (), axis: int | None = None
) -> list[Array]:
    """The sums, the `largest` entries and the smallest ones, in that order, from one reduction and so one kernel.

    The parts are vectors of any lengths, or arrays of one shape. With an `axis`, they are reduced along that alone.
    """
    parts = [*sums, *maxima, *minima]
    length = max(part.size if axis is None else part.shape[axis] for part in parts)
    if length > _SHORT or (len(parts) == 1 and sums):
        extremes = [jnp.max(v, axis, initial=0) for v in maxima] + [jnp.min(v, axis, initial=jnp.inf) for v in minima]
        return [jnp.sum(v, axis) for v in sums] + extremes
    operations = [lax.add] * len(sums) + [lax.max] * len(maxima) + [lax.min] * len(minima)
    neutral: list[Any] = [np.zeros((), v.dtype) for v in (*sums, *maxima)] + [v.dtype.type(np.inf) for v in minima]
    parts, neutral = varying((parts, neutral), parts)

    def padded(part: Array, filler: Array) -> Array:
        return lax.pad(part, filler, [(0, length - len(part), 0)]) if part.size < length else part

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    axes = range(parts[0].ndim) if axis is None else [axis]
    return lax.reduce(list(map(padded, parts, neutral)) if axis is None else parts, neutral, combine, axes)


def either(first: Array, second: Array) -> Array:
    """A vector whose `largest` is the larger of theirs. It spares a reduction one result."""
    short, long = sorted((first, second), key=len)
    return jnp.maximum(jnp.pad(short, (0, len(long) - len(short))), long)


def sums(*parts: Array) -> list[Array]:
    return in_one_pass(sums=parts)


def maxima(*parts: Array) -> list[Array]:
    return in_one_pass(maxima=parts)


def positive(v: Array) -> Array:
    """v with inf for each entry that is not positive, so that a minimum passes over it."""
    return jnp.where(v > 0, v, jnp.inf)


def count(flags: Array, like: Array) -> Array:
    return jnp.sum(flags, dtype=like.dtype)


def is_finite(v: Array) -> Array:
    return jnp.abs(v) < jnp.inf


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero wherever top is."""
    return jnp.where(top == 0, 0, top / bottom)


def denoise(value: Array, noise: Array) -> Array:
    return jnp.where(jnp.abs(value) <= noise, 0, value)


def norms(*vectors: Array) -> list[Array]:
    """Their 2-norms, without squares that overflow or underflow."""
    units = [power_of_two(size) for size in maxima(*(jnp.abs(lax.stop_gradient(v)) for v in vectors))]
    squares = [(v / unit) ** 2 for v, unit in zip(vectors, units, strict=True)]
    return [unit * jnp.sqrt(total) for unit, total in zip(units, sums(*squares), strict=True)]


def norm(v: Array) -> Array:
    return norms(v)[0]


def norm_bounds(*vectors: Array) -> list[Array]:
    """Upper bounds on their 2-norms that take one pass and no squares. They are exact for entries of one size."""
    sizes = [jnp.abs(v) for v in vectors]
    found = in_one_pass(sums=sizes, maxima=sizes)
    return list(map(from_sizes, found, found[len(sizes) :]))


def norm_bound(v: Array) -> Array:
    return norm_bounds(v)[0]


def from_sizes(total: Array, top: Array) -> Array:
    """`norm_bound`, from the sum of the magnitudes and the largest."""
    return lax.sqrt(total) * lax.sqrt(top)


def _bits(v: Array) -> Array:
    return lax.bitcast_convert_type(v, jnp.dtype(f"int{jnp.finfo(v.dtype).bits}"))


def power_of_two(size: Array) -> Array:
    """The power of two at or below `size`, and 1 for zero. Scaling by it is exact."""
    tiny = jnp.finfo(size.dtype).tiny
    return without_mantissa(jnp.where(size > 0, lax.clamp(4 * tiny, size, 0.25 / tiny), 1))


def without_mantissa(size: Array) -> Array:
    """`power_of_two`, for a size that is known to be positive and in range."""
    return lax.bitcast_convert_type(_bits(size) & -(1 << jnp.finfo(size.dtype).nmant), size.dtype)


def geometric_mean(*choices: Array, default: Array | float) -> Array:
    """That of the positive, finite entries of the first vector that has any, to within 6%."""
    found = sums(*(part for v in choices for part in logarithms(v)))
    total, number = found[-2:]
    for k in reversed(range(0, len(found) - 2, 2)):
        total, number = (jnp.where(found[k + 1] > 0, *pair) for pair in ((found[k], total), (found[k + 1], number)))
    return from_logarithms(total, number, default)


def logarithms(v: Array) -> tuple[Array, Array]:
    """The bits of each positive, finite entry, which are nearly its logarithm, and a 1 that counts it."""
    usable, spare = (v > 0) & (v < jnp.inf), jnp.finfo(v.dtype).nmant - _LOGARITHM_BITS
    return jnp.where(usable, _bits(v) >> spare, 0).astype(v.dtype), usable.astype(v.dtype)


def from_logarithms(total: Array, number: Array, default: Array | float) -> Array:
    """The geometric mean, from the sums of the two `logarithms`."""
    mean = (total / jnp.maximum(number, 1)).astype(_bits(total).dtype)
    spare = jnp.finfo(total.dtype).nmant - _LOGARITHM_BITS
    return jnp.where(number > 0, lax.bitcast_convert_type(mean << spare, total.dtype), default)


def irregular(length: int, dtype: Any) -> Array:
    """Entries between ½ and 1 in size, with no pattern that a problem would share."""
    position = jnp.arange(length, dtype=dtype)
    turns = position * (0.7548776662 + 0.0123456789 * (position % 1000)) + 0.3
    fraction = turns - jnp.round(turns)
    return fraction + jnp.where(fraction > 0, 0.5, -0.5)


def clamp(value: Array) -> Array:
    """NaN as zero, and an infinity as the largest float."""
    return jnp.where(jnp.isnan(value), 0, within_range(value))


def within_range(value: Array) -> Array:
    """An infinity as the largest float."""
    top = jnp.finfo(value.dtype).max
    return lax.clamp(-top, value, top)


def is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def converted(value: Array, dtype: Any) -> Array:
    """Floats in `dtype`. A finite one stays finite."""
    if not is_float(value) or value.dtype == dtype:
        return value
    if value.dtype.itemsize > jnp.dtype(dtype).itemsize:
        top = float(jnp.finfo(dtype).max)
        value = jnp.where(is_finite(value), jnp.clip(value, -top, top), value)
    return value.astype(dtype)


def beyond(v: Array, lower: Array, upper: Array) -> Array:
    """How far v is above `upper`, or, with a minus sign, below `lower`."""
    return v - jnp.clip(v, lower, upper)
