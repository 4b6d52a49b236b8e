"""The options that pass through to `jaxqp.solve`, and the choice between dense and sparse matrices."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxqp._inputs.options import Settings, check_names, read_scalar, read_settings

STATIC = {name: default for name, default in Settings._field_defaults.items() if name != "grow"} | {"method": None}
SCALARS = ("tol", "smoothing", "gradient_smoothing")

_SMALL = 2_000
"""Up to this many entries, a dense factorisation is about as fast as a sparse one, whatever the zeros."""
_FULL = 0.25
"""Beyond this share of non-zeros, a sparse factor fills in."""


def check_options(owner: str, options: Mapping[str, Any], allowed: Collection[str]) -> None:
    """Raise now what `jaxqp.solve` would only see as a traced value, or not before the first call."""
    check_names(owner, options, allowed)
    read_settings(**{name: options.get(name, default) for name, default in STATIC.items()})
    for name in SCALARS:
        read_scalar(name, options.get(name), np.dtype(np.float32), zero=name != "tol")
    if not isinstance(options.get("sparse"), bool | None):
        raise TypeError(f"sparse must be True, False or None, not {options['sparse']!r}.")


def is_sparse(
    options: Mapping[str, Any], shape: tuple[int, int], row_entries: int, hessian_entries: int | None
) -> bool:
    """Whether to pass sparse matrices, given the rows' shape. `hessian_entries` is None for a diagonal Q."""
    if options.get("sparse") is not None:
        return options["sparse"]
    m, n = shape
    size, stored = (m * n, row_entries) if hessian_entries is None else ((m + n) * n, row_entries + hessian_entries)
    return size > _SMALL and stored < _FULL * size
