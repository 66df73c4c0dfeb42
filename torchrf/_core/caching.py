"""Keeping a result for later calls. What is kept sits in attributes named `*_cache`, which no copy or file gets."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

T = TypeVar("T")


@contextlib.contextmanager
def lasting() -> Iterator[None]:
    """A block whose tensors are safe to keep: they hold no graph, and serve outside inference mode too."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def cached(owner: object, name: str, compute: Callable[[], T], *, reusable: bool = True) -> T:
    """`compute()`, kept in the attribute `name`; unless it is not `reusable`, as when it must carry a gradient."""
    if not reusable:
        return compute()
    if getattr(owner, name, None) is None:
        with lasting():
            setattr(owner, name, compute())
    return getattr(owner, name)
