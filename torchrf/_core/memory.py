"""Limits on memory, and cutting work into pieces that fit."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchrf._core.execution import concrete
from torchrf.errors import MemoryLimitError

MEMORY_LIMIT = 4 * 2**30
_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def chunks(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Slices of `range(count)` whose rows of `width` numbers fit a CPU's cache, or keep a GPU busy.

    There is always one slice, so that an empty input gives an empty result of the right shape.
    """
    step = max(1, (2**19 if device.type == "cpu" else 2**25) // max(width, 1))
    for start in range(0, max(count, 1), step):
        yield slice(start, min(start + step, count))


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`. NumPy asks for huge pages, which the system hands out several times faster."""
    on_host = like.device.type == "cpu" and like.dtype in _NUMPY and concrete(like)
    return torch.from_numpy(np.empty(shape, _NUMPY[like.dtype])) if on_host else like.new_empty(shape)


def require_memory(size: float, limit: float, what: str, remedy: str) -> None:
    """Refuse work of `size` bytes that is past the limit."""
    if size > limit:
        raise MemoryLimitError(
            f"{what} needs about {size / 2**30:.3g} GiB of memory, past the limit of {limit / 2**30:.3g} GiB; "
            f"{remedy}, or raise memory_limit"
        )


# Basis functions are tabulated on a field's own points up to this many numbers.
TABLE_LIMIT = 2**25
