"""The execution mode: whether values can be read, and in which precision products run."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

_HOST_CHECKS = contextvars.ContextVar("host_checks", default=True)

_AUTOCAST_SUSPENDED = contextvars.ContextVar("autocast_suspended", default=False)

_RECORDING = torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY

T = TypeVar("T")
F = TypeVar("F", bound=Callable)
P = ParamSpec("P")


def untraced(function: F) -> F:
    """`torch.compiler.assume_constant_result`, without the seconds it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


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
def _switched(flag: contextvars.ContextVar[bool], value: bool) -> Iterator[None]:
    token = flag.set(value)
    try:
        yield
    finally:
        flag.reset(token)


def host_checks(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """A block in which nothing is `readable` unless enabled: how `validate=False` reaches the layers below."""
    return contextlib.nullcontext() if enabled or not eager() else _switched(_HOST_CHECKS, False)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with autocast off, so that its matrix products keep their dtype."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        for kind in ("cpu", _accelerator()):
            if torch.is_autocast_enabled(kind):
                noted = _switched(_AUTOCAST_SUSPENDED, True) if eager() else contextlib.nullcontext()
                with torch.autocast(kind, enabled=False), noted:
                    return wrapped(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapped


def under_autocast() -> bool:
    """Whether `full_precision` has switched autocast off. A backward pass in the caller's block has it on again."""
    return not torch.compiler.is_compiling() and _AUTOCAST_SUSPENDED.get()


@untraced
def _accelerator() -> str:
    return torch._C._get_accelerator().type


def concrete(tensor: Tensor) -> bool:
    """Whether a stopping test can read this tensor. Unlike a check of the input, it cannot be switched off."""
    return eager() and not tensor.is_meta and not isinstance(tensor, torch._subclasses.FakeTensor)
