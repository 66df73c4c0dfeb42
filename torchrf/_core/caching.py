"""Keeping a result for later calls. What is kept sits in attributes named `*_cache`, which no copy or file gets."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import torch

from torchrf._core.execution import unrecorded

T = TypeVar("T")


@contextlib.contextmanager
def lasting() -> Iterator[None]:
    """A block whose tensors are safe to keep: they hold no graph, and serve outside inference mode too."""
    # Leaving inference mode resets autograd's other switches too, so it is left only where it is on.
    outside = torch.inference_mode(False) if torch.is_inference_mode_enabled() else contextlib.nullcontext()
    with outside, torch.no_grad():
        yield


def cached(owner: object, name: str, compute: Callable[[], T], *, reusable: bool = True) -> T:
    """`compute()`, kept in the attribute `name`; unless it is not `reusable`, as when it must carry a gradient."""
    if not reusable:
        return compute()
    if getattr(owner, name, None) is None:
        with lasting():
            setattr(owner, name, compute())
    return getattr(owner, name)


def constant(owner: object, key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, which depends on `owner` and `key` alone. It is kept in `constants_cache`, except while tracing."""
    if not unrecorded():
        return compute()
    known: dict[Hashable, T] = cached(owner, "constants_cache", dict)
    if key not in known:
        with lasting():
            known[key] = compute()
    return known[key]
