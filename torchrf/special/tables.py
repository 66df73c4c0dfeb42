"""Piecewise polynomial tables of smooth functions."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf._core.execution import eager, full_precision
from torchrf._core.products import matmul
from torchrf.special.constants import constant

# A function is sampled at _SAMPLES Chebyshev nodes in each cell. Each cell is then cut into PIECES pieces with
# _TERMS coefficients each, since a look-up costs one gather for each coefficient.
_SAMPLES = 16
_TERMS = 6
PIECES = 32


def differentiated(*tensors: Tensor) -> bool:
    """Whether derivatives may be taken through these tensors. If not, they can be worked on in place."""
    if not eager() or torch.autograd.forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def backward_only(*tensors: Tensor) -> bool:
    """Whether derivatives are taken through these tensors, and by plain reverse-mode autograd alone."""
    return eager() and torch.autograd.forward_ad._current_level < 0 and differentiated(*tensors)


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
    values = matmul(samples - offset, constant(samples, _resampling)).unflatten(-1, (PIECES, _TERMS))
    table = matmul(values - values[..., :1], constant(samples, _to_monomials)).movedim(-1, 0)
    return torch.cat([table[:1] + (values[..., 0] + offset), table[1:]]).flatten(-2)


def look_up(table: Tensor, position: Tensor) -> Tensor:
    """A table (terms, *batch, pieces) at positions (..., n1, n2) in [0, pieces). NaN stays NaN."""
    pieces = table.shape[-1]
    # Torch 2.6 batches only 64-bit indices.
    index = (
        position.detach().int().clamp_(0, pieces - 1)
        if eager()
        else position.detach().long().clamp(0, pieces - 1)
    )
    fraction = position.frac()
    if table.dim() > 2:
        starts = torch.arange(math.prod(table.shape[1:-1]), dtype=index.dtype, device=index.device) * pieces
        index = index + starts.reshape(*table.shape[1:-1], 1, 1)
    rows, flat = table.flatten(1).unbind(), index.reshape(-1)
    reuse = not differentiated(table, position)
    total = rows[-1].index_select(0, flat).view(index.shape)
    spare = torch.empty_like(flat, dtype=total.dtype) if reuse else None
    for row in rows[-2::-1]:
        term = torch.index_select(row, 0, flat, out=spare).view(index.shape)
        total = torch.addcmul(term, total, fraction, out=total if reuse else None)
    return total
