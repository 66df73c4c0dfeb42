"""The execution mode: whether values can be read, and in which precision products run."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

_HOST_CHECKS = contextvars.ContextVar("host_checks", default=True)

_RECORDING = torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY

T = TypeVar("T")
P = ParamSpec("P")


def eager() -> bool:
    """False under a compiler, a tracer or a `torch.func` transform, where caches and branches on data fail."""
    return not (
        torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    )


def unrecorded() -> bool:
    """`eager`, and under no mode that fakes or records operations, so that tensors may come from outside torch."""
    return eager() and not any(torch._C._get_dispatch_mode(key) is not None for key in _RECORDING)


def readable(tensor: Tensor) -> bool:
    """Whether Python may branch on this tensor's values."""
    return (
        eager()
        and _HOST_CHECKS.get()
        and not tensor.is_meta
        and not isinstance(tensor, torch._subclasses.FakeTensor)
    )


def version_of(tensor: Tensor) -> int:
    """A count that rises whenever the tensor is changed in place. Inference tensors keep none."""
    return 0 if tensor.is_inference() else tensor._version


@contextlib.contextmanager
def _checks_switched(enabled: bool) -> Iterator[None]:
    token = _HOST_CHECKS.set(enabled)
    try:
        yield
    finally:
        _HOST_CHECKS.reset(token)


def host_checks(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """A block in which nothing is `readable` unless enabled: how `validate=False` reaches the layers below."""
    return contextlib.nullcontext() if enabled or not eager() else _checks_switched(False)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with autocast off, so that its matrix products keep their dtype."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        for device_type in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device_type):
                with torch.autocast(device_type, enabled=False):
                    return wrapped(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapped


def concrete(tensor: Tensor) -> bool:
    """Whether a stopping test can read this tensor. Unlike a check of the input, it cannot be switched off."""
    return eager() and not tensor.is_meta and not isinstance(tensor, torch._subclasses.FakeTensor)
