"""Tensors as arrays, and arrays as tensors."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array

_SMALL = 2**14
"""Fewer bytes than these are copied faster than DLPack shares them."""


def device_of(tensors: Sequence[torch.Tensor]) -> torch.device:
    """Where a call runs. Tensors on the CPU follow any that is not."""
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), torch.device("cpu"))


@functools.cache
def jax_device(device: torch.device) -> Any:
    if device.type == "meta":
        return None
    try:
        return jax.local_devices(backend="gpu" if device.type == "cuda" else device.type)[device.index or 0]
    except (RuntimeError, IndexError) as error:
        raise RuntimeError(
            f"jaxqp.torch was given a tensor on {device}, but JAX has no such device. Install a JAX for it, or move "
            "the tensors to the CPU."
        ) from error


@functools.cache
def jax_dtype(dtype: torch.dtype) -> np.dtype:
    return jnp.dtype(str(dtype).removeprefix("torch."))


def torch_dtype(dtype: np.dtype) -> torch.dtype:
    return getattr(torch, dtype.name)


def to_jax(tensor: torch.Tensor) -> Any:
    """An array that `jit` takes, on the tensor's memory where that is possible."""
    if not tensor.is_cpu:
        with torch.cuda.device(tensor.device):  # PyTorch exports only from the current device.
            return jax.dlpack.from_dlpack(tensor.detach().contiguous())
    # Through DLPack, JAX would take pinned memory for a GPU's.
    if (dtype := jax_dtype(tensor.dtype)).isbuiltin == 1:
        return tensor.numpy(force=True)
    return tensor.view(getattr(torch, f"int{8 * dtype.itemsize}")).numpy().view(dtype)  # bfloat16, for one


def to_torch(arrays: Sequence[Array], device: torch.device) -> list[torch.Tensor]:
    """Tensors that PyTorch may write to. The arrays must be results of `jit` that nothing else will read."""
    if device.type == "cpu":
        return [_on_cpu(array) for array in arrays]
    # JAX does not know PyTorch's streams, and would reuse a buffer that one of them has yet to read.
    with torch.cuda.device(device):
        tensors = [torch.from_dlpack(array).clone() for array in arrays]
        torch.cuda.current_stream().synchronize()
    return tensors


def _on_cpu(array: Array) -> torch.Tensor:
    view = np.asarray(array)
    return (
        torch.from_numpy(view.copy())
        if view.nbytes < _SMALL and view.dtype.isbuiltin == 1
        else torch.from_dlpack(array)
    )
