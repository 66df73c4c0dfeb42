"""A cache for tensors that never change, safe under every mode, transform and compiler."""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from torchrf._core.execution import untraced

Builder = Callable[..., Tensor]

_recipes: dict[str, tuple[Builder, tuple]] = {}


@functools.lru_cache(maxsize=256)
def _built(build: Builder, arguments: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    # A new thread is outside the caller's inference mode, autocast, tracer and transforms, which would
    # otherwise leave their mark on the cached tensor.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: build(*arguments).to(device=device, dtype=dtype).contiguous()).result()


@untraced
def _register(build: Builder, arguments: tuple) -> str:
    key = f"{build.__module__}.{build.__qualname__}{arguments!r}"
    _recipes[key] = (build, arguments)
    return key


# A compiled graph fetches its tables through an operator, since it can hold only one cached tensor itself.
@torch.library.custom_op("torchrf::constant", mutates_args=())
def _fetch(key: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _built(*_recipes[key], dtype, device).clone()


@_fetch.register_fake
def _fetch_fake(key: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.empty(_built(*_recipes[key], dtype, torch.device("cpu")).shape, dtype=dtype, device=device)


def constant(like: Tensor, build: Builder, *arguments: Hashable) -> Tensor:
    """`build(*arguments)`, computed once on the CPU and kept in the dtype and on the device of `like`."""
    if torch.compiler.is_compiling() or isinstance(like, FakeTensor):
        return _fetch(_register(build, arguments), like.dtype, like.device)
    return _built(build, arguments, like.dtype, like.device)


def clear_cache() -> None:
    """Forget every cached tensor."""
    _built.cache_clear()
