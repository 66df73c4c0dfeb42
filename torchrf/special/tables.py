"""Piecewise polynomial tables of smooth functions, and a cache for tensors that never change."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from torchrf._tensors import eager, full_precision

# A function is sampled at _SAMPLES Chebyshev nodes in each cell. Each cell is then cut into PIECES pieces with
# _TERMS coefficients each, since a look-up costs one gather for each coefficient.
_SAMPLES = 16
_TERMS = 6
PIECES = 32


@functools.lru_cache(maxsize=256)
def _built(
    build: Callable[..., Tensor], arguments: tuple, dtype: torch.dtype, device: torch.device
) -> Tensor:
    # A new thread is outside the caller's inference mode, autocast, tracer and transforms, which would
    # otherwise leave their mark on the cached tensor.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: build(*arguments).to(device=device, dtype=dtype).contiguous()).result()


@torch.compiler.assume_constant_result
def _cached(
    build: Callable[..., Tensor], arguments: tuple, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return _built(build, arguments, dtype, device)


def constant(like: Tensor, build: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
    """`build(*arguments)`, computed once on the CPU and kept in the dtype and on the device of `like`."""
    if not torch.compiler.is_dynamo_compiling() and isinstance(like, FakeTensor):
        real = _built(build, arguments, like.dtype, torch.device("cpu"))
        return like.fake_mode.from_tensor(real, static_shapes=True).to(like.device)
    return _cached(build, arguments, like.dtype, like.device)


def differentiated(*tensors: Tensor) -> bool:
    """Whether derivatives may be taken through these tensors. If not, they can be worked on in place."""
    if not eager() or torch.autograd.forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Σ coefficients[k] xᵏ, as a new tensor."""
    if len(coefficients) == 1:
        return torch.full_like(x, coefficients[0])
    total = torch.add(x.new_full((), coefficients[-2]), x, alpha=coefficients[-1])
    reuse = not differentiated(x)
    for coefficient in coefficients[-3::-1]:
        total = torch.addcmul(x.new_full((), coefficient), total, x, out=total if reuse else None)
    return total


def _chebyshev_nodes(count: int) -> Tensor:
    return (
        1 - ((torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / count)).cos()
    ) / 2


def sample_positions(cells: int) -> Tensor:
    """Where in [0, cells] a function is sampled for its table: (cells, samples)."""
    return torch.arange(cells, dtype=torch.float64, device="cpu").unsqueeze(-1) + _chebyshev_nodes(_SAMPLES)


def _resampling() -> Tensor:
    """The map from a cell's samples to the nodes of its pieces: (samples, pieces terms)."""
    orders = torch.arange(_SAMPLES, dtype=torch.float64, device="cpu")
    targets = (orders.new_tensor(range(PIECES)).unsqueeze(-1) + _chebyshev_nodes(_TERMS)).flatten() / PIECES
    source, target = [
        (orders[:, None] * (2 * x - 1).acos()).cos() for x in (_chebyshev_nodes(_SAMPLES), targets)
    ]
    return torch.linalg.solve(source, target)


def _to_monomials() -> Tensor:
    return torch.linalg.inv(torch.linalg.vander(_chebyshev_nodes(_TERMS))).mT


@full_precision
def tabulate(samples: Tensor) -> Tensor:
    """The table (terms, ..., cells PIECES) of a function, from its values at `sample_positions`."""
    # Offsets are taken out before each product, so that rounding is relative to the variation alone.
    offset = samples[..., :1]
    values = ((samples - offset) @ constant(samples, _resampling)).unflatten(-1, (PIECES, _TERMS))
    table = ((values - values[..., :1]) @ constant(samples, _to_monomials)).movedim(-1, 0)
    return torch.cat([table[:1] + (values[..., 0] + offset), table[1:]]).flatten(-2)


def look_up(table: Tensor, position: Tensor) -> Tensor:
    """A table (terms, *batch, pieces) at positions (..., n1, n2) in [0, pieces). NaN stays NaN."""
    pieces = table.shape[-1]
    index = position.detach().int().clamp(0, pieces - 1)
    fraction = position.frac()
    if table.dim() > 2:
        starts = torch.arange(math.prod(table.shape[1:-1]), dtype=index.dtype, device=index.device) * pieces
        index = index + starts.reshape(*table.shape[1:-1], 1, 1)
    rows, flat = table.flatten(1).unbind(), index.reshape(-1)
    reuse = not differentiated(table, position)
    total = rows[-1].index_select(0, flat).view(index.shape)
    for row in rows[-2::-1]:
        term = row.index_select(0, flat).view(index.shape)
        total = torch.addcmul(term, total, fraction, out=total if reuse else None)
    return total


def clear_cache() -> None:
    """Forget every cached table."""
    _built.cache_clear()
