"""Weighted sums of a kernel's translates at many targets."""

import math

import torch
from torch import Tensor

from torchrf._core.batches import combine
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import Rows, in_blocks
from torchrf.matrices.far_field import FarField
from torchrf.operators import Functionals

# The error allowed of an interpolated sum, as a share of its largest value on the tile.
_TOLERANCE = 1e-9
# With fewer rows, interpolating costs as much as the kernel.
_FEWEST_ROWS = 1500


def translates(covariance: Covariance, rows: Rows, weights: Tensor, targets: Functionals) -> Tensor:
    """The targets of Σ weights[j] λ_j K(·, x), `(..., t)`, in bounded memory."""
    many = len(rows) >= _FEWEST_ROWS and weights.numel()
    field = FarField.where_it_pays(covariance, rows, targets) if many else None
    if field is None:
        return _in_blocks(covariance, rows, weights, targets)
    with torch.no_grad():
        flat = weights.reshape(-1, len(rows))
        known = field.results(
            flat, None, _finish, lambda index: _in_blocks(covariance, rows, flat, targets[index])
        )
    return _in_blocks(covariance, rows, weights, targets, known.reshape(*weights.shape[:-1], -1))


def _finish(index: Tensor, sums: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    return sums, (errors <= _TOLERANCE * sums.abs().amax(1)).all().expand(len(index))


def _in_blocks(
    covariance: Covariance, rows: Rows, weights: Tensor, targets: Functionals, known: Tensor | None = None
) -> Tensor:
    width = len(rows) * math.prod(covariance.batch_shape)
    return in_blocks(_direct, (covariance, rows, weights), targets, width=width, known=known)


def _direct(covariance: Covariance, rows: Rows, weights: Tensor, targets: Functionals) -> Tensor:
    return combine(weights, rows.against(covariance, targets).mT)
