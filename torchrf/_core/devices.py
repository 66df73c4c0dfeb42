"""Moving tensors between devices, some of which have no float64.

Plans, bases and factorisations need float64, so they live on `precise_device`: the user's device if it has that
dtype, and otherwise the host. Arguments are moved there on the way in, and results back on the way out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf._core.execution import untraced

_set_tracing_state = torch._C._set_tracing_state  # type: ignore[attr-defined]

_HOST = torch.device("cpu")
_HAS_FLOAT64 = {"cpu": True, "cuda": True, "meta": True, "mps": False}


def has_float64(device: torch.device | str) -> bool:
    """Whether the device has float64. One that we do not know is asked."""
    kind = (torch.device(device) if isinstance(device, str) else device).type
    return _HAS_FLOAT64[kind] if kind in _HAS_FLOAT64 else _allocates_float64(kind)


@untraced
def _allocates_float64(kind: str) -> bool:
    tracing = torch._C._get_tracing_state()
    try:
        # The tracer does not survive an operation that fails.
        _set_tracing_state(None)
        torch.empty(0, dtype=torch.float64, device=kind)
    except (TypeError, RuntimeError):
        return False
    finally:
        _set_tracing_state(tracing)
    return True


def precise_dtype(device: torch.device | str) -> torch.dtype:
    """The widest float that the device has."""
    return torch.float64 if has_float64(device) else torch.float32


def precise_device(device: torch.device) -> torch.device:
    """Where float64 work for this device is done."""
    return device if has_float64(device) else _HOST


def device_dtype(dtype: torch.dtype, device: torch.device | str) -> torch.dtype:
    """`dtype`, or float32 in place of a float64 that the device lacks."""
    return precise_dtype(device) if dtype == torch.float64 else dtype


def move(tensor: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor.to(device, dtype)`, narrowed only where that device has no float64.

    Such a device cannot even convert on the way to or from the host, forward or backward, so these are two steps.
    """
    if tensor.device == device and dtype in (None, tensor.dtype):
        return tensor
    dtype = device_dtype(dtype or tensor.dtype, device)
    return tensor.to(dtype).to(device) if tensor.dtype == torch.float64 else tensor.to(device).to(dtype)


def move_like(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor.to(like)`, by `move`."""
    return move(tensor, like.device, like.dtype)


def to_precise(tensor: Tensor) -> Tensor:
    """A tensor in float64, on the host if its own device has none."""
    return move(tensor, precise_device(tensor.device), torch.float64)


def host_copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors' values on the host, by one copy, so that it waits for the device only once."""
    found = [tensor.detach() for tensor in tensors]
    for device in {tensor.device for tensor in found} - {_HOST}:
        places = [k for k, tensor in enumerate(found) if tensor.device == device]
        joined = torch.cat([found[k].reshape(-1) for k in places]).cpu()
        for k, piece in zip(places, joined.split([found[k].numel() for k in places]), strict=True):
            found[k] = piece.reshape(found[k].shape).to(found[k].dtype)
    return found


def precise_generator(generator: torch.Generator | None) -> torch.Generator | None:
    """A generator for draws on `precise_device`."""
    return generator and generator_on(precise_device(generator.device), generator)


def generator_on(device: torch.device, generator: torch.Generator | None) -> torch.Generator | None:
    """The generator itself if it is of that kind of device, and otherwise one that it seeds."""
    if generator is None or generator.device.type == device.type:
        return generator
    seed = torch.randint(2**62, (), generator=generator, device=generator.device)
    return torch.Generator(device).manual_seed(int(seed))


def call_user(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Call a user's function. One that fails on the host may hold tensors of the device that the host stands in for."""
    tracing = torch.jit.is_tracing()
    try:
        return function(*tensors)
    except (RuntimeError, TypeError) as error:
        device = torch._C._get_accelerator()
        if not tensors[0].is_cpu or has_float64(device):
            raise
        if tracing:
            error.add_note(f"To be traced, a function that holds tensors of {device} must be a torch Module.")
            raise
        try:
            return function(*[move(tensor, device) for tensor in tensors])
        except (RuntimeError, TypeError):
            raise error from None


def sparing_float64(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """What `Module.to` applies, but with float64 buffers left on the host if the device could not take them."""

    def applied(tensor: Tensor) -> Tensor:
        if tensor.dtype != torch.float64 or isinstance(tensor, torch.nn.Parameter):
            return fn(tensor)
        device = fn(tensor.new_empty(0, dtype=torch.float32)).device
        return fn(tensor) if has_float64(device) else tensor.cpu()

    return applied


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
