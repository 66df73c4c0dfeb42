"""Moving tensors between devices, some of which have no float64."""

from collections.abc import Callable

import torch
from torch import Tensor

WITHOUT_FLOAT64 = ("mps",)


def precise_dtype(device: torch.device | str) -> torch.dtype:
    """The widest float that the device has."""
    return torch.float32 if torch.device(device).type in WITHOUT_FLOAT64 else torch.float64


def move(tensor: Tensor, device: torch.device) -> Tensor:
    """A tensor on another device, narrowed only where that device has no float64."""
    return tensor.to(device, precise_dtype(device) if tensor.dtype == torch.float64 else tensor.dtype)


def converted(
    fn: Callable[[Tensor], Tensor], dtype: torch.dtype, device: torch.device
) -> tuple[torch.dtype, torch.device]:
    """Where `Module.to` and its kin send a tensor."""
    probe = fn(torch.empty(0, dtype=dtype, device=device))
    if probe.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"dtype must be torch.float32 or torch.float64, got {probe.dtype}; cast the values instead"
        )
    return probe.dtype, probe.device
