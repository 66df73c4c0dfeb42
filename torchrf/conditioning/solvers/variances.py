"""Posterior variances at many targets."""

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf._core.recompute import recomputed
from torchrf.conditioning.solvers.dense import DenseSystem
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.conditioning.solvers.system import System
from torchrf.matrices.far_field import FarField
from torchrf.operators import Functionals

# The error allowed of an interpolated variance: as shares of itself, and of the prior's.
_OF_ITSELF, _OF_PRIOR = 1e-7, 1e-9
# Past this condition number, rounding alone would spoil nearly all of them.
_HOPELESS = 1e9
_FEWEST_DATA = 500


def standard_deviation(variance: Tensor) -> Tensor:
    """The square root. Where the variance is zero, so is the gradient."""
    return torch.where(variance == 0, 1, variance).sqrt() * (variance != 0)


def variance_in_blocks(
    system: System, targets: Functionals, design: Tensor, known: Tensor | None = None
) -> Tensor:
    """The posterior variance in bounded memory. One that is `known` only gets its gradients."""
    if isinstance(system, SparseSystem):
        return system.variance(targets, design)
    # Blocks are wide enough to keep matrix products fast.
    width = max(len(system.contrasts) * system.contrasts.batch_shape.numel() // 2, 16)
    blocks = list(chunks(len(targets), width, design.device))
    if len(blocks) == 1 and known is None:
        return system.variance(targets, design)
    pieces = []
    for block in blocks:
        value = None if known is None else known[block]
        pieces.append(recomputed(System.variance, system, targets[block], design[block], value=value))
    return torch.cat(pieces, -1)


def variance_by_tiles(system: System, targets: Functionals, design: Tensor, memory_limit: float) -> Tensor:
    """The same, with the share of distant data interpolated wherever that is faster and accurate."""
    observed, known = system.contrasts.observed, None
    affordable = _FEWEST_DATA <= len(observed) <= len(targets) / 4 and 48 * len(observed) ** 2 <= memory_limit
    if affordable and isinstance(system, DenseSystem) and system.condition < _HOPELESS:
        field = FarField.where_it_pays(system.contrasts.covariance, observed, targets)
        if field is not None:
            known = _interpolated(field, system, targets, design)
    return variance_in_blocks(system, targets, design, known)


@torch.no_grad()
def _interpolated(field: FarField, system: DenseSystem, targets: Functionals, design: Tensor) -> Tensor:
    """K(t, t) − kᵀZk − 2 fᵀUk − fᵀVf, for the drift f and the inverse [[Z, Uᵀ], [U, V]] of the kriging matrix.

    f is in the Lagrange basis of the anchors. In any other, a remote datum can make fᵀVf cancel to few digits.
    """
    contrasts, size = system.contrasts, system.contrasts.drift_size
    cardinal = design @ contrasts.lagrange
    border, corner = system.cardinal_annihilator(
        design.new_zeros(size, len(contrasts.observed)), torch.diag(design.new_ones(size))
    )
    prior = contrasts.covariance.diagonal(targets)
    base = prior - torch.linalg.vecdot(cardinal @ corner, cardinal)
    # A conditionally positive definite kernel has no prior variance.
    ceiling = (
        _OF_PRIOR * prior if contrasts.covariance.drift_degree < 0 else torch.full_like(prior, torch.inf)
    )

    def finish(index: Tensor, forms: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        drift = cardinal[index].mT
        values = base[index] - forms[-1] - 2 * (drift * forms[:-1]).sum(0)
        error = errors[-1] + 2 * errors[:-1] @ drift.abs()
        return values, error <= (_OF_ITSELF * values).minimum(ceiling[index])

    def direct(index: Tensor) -> Tensor:
        return variance_in_blocks(system, targets[index], design[index])

    return field.results(border, system.precision(), finish, direct)
