"""The functions of a sparse Newton basis: the columns of G⁻¹ at the centres, and their kriging in between."""

import torch
from torch import Tensor

from torchrf._core.batches import by_rows
from torchrf._core.execution import readable
from torchrf._core.recompute import recomputed
from torchrf.covariance import Covariance
from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Basis
from torchrf.expansions.sparse.kriging import LocalKriging
from torchrf.io import stored
from torchrf.linalg.tiled_factor import TiledFactor, pieces, regress
from torchrf.linalg.tiles import Stage
from torchrf.matrices.kernel_matrix import tile_blocks
from torchrf.operators import Functionals


def factorise(
    kernel: Covariance, centers: Tensor, stages: list[Stage], jitter: float, known: TiledFactor | None = None
) -> TiledFactor:
    """The factor of K at the centres. Gradients cost nothing until they are asked for, if its value is `known`."""
    runs = [list(pieces(stage, kernel.batch_shape.numel())) for stage in stages]
    weights = []
    for number, run in enumerate(runs):
        values = [None] * len(run) if known is None else known.weights[number].split(len(run[0].own), -3)
        # The blocks are many times the size of the factor, so a large one keeps none for the backward pass.
        parts = [
            recomputed(regress_kernel, kernel, centers, piece, jitter, value=value)
            if len(stages) > 1 or value is not None
            else regress_kernel(kernel, centers, piece, jitter)
            for piece, value in zip(run, values, strict=True)
        ]
        weights.append(torch.cat(parts, -3))
    return TiledFactor(stages, weights)


def regress_kernel(kernel: Covariance, centers: Tensor, stage: Stage, jitter: float) -> Tensor:
    return regress(lambda index: tile_blocks(kernel, Functionals(centers), index), stage, jitter)


def deviations_of(factor: TiledFactor) -> Tensor:
    """The standard deviation of each centre given its conditioning set, `(m,)`, of an unbatched factor."""
    own = torch.cat([stage.own.flatten() for stage in factor.stages])
    deviations = torch.cat([each.flatten() for each in factor.deviations()])[own >= 0]
    return torch.empty_like(deviations).index_copy_(0, own[own >= 0], deviations)


@stored(
    "basis/sparse_newton",
    objects="factor kriging",
    tensors="positions? own_points?",
    numbers="size batch_shape",
)
class SparseBasis(Basis):
    """Paths whose values at the centres are G⁻¹z.

    Args:
        factor: G.
        kriging: The way from the centres to any other point.
        positions: For each point of a finite domain, the number of its centre.
        own_points: Those points, as users have them.
    """

    def __init__(
        self, factor: TiledFactor, kriging: LocalKriging, positions: Tensor | None, own_points: Tensor | None
    ) -> None:
        self.factor, self.kriging, self.positions, self.own_points = factor, kriging, positions, own_points
        self.size, self.batch_shape = len(kriging.centers), kriging.kernel.batch_shape

    def prepare(self, z: Tensor) -> Tensor:
        return by_rows(lambda rows: self.factor.solve(rows.mT).mT, z, self.batch_shape)

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        if self.positions is not None and self._are_own(at):
            return prepared.index_select(-1, self.positions)
        return by_rows(lambda rows: self.kriging.apply(rows.mT.contiguous(), at), prepared, self.batch_shape)

    def _are_own(self, at: Functionals) -> bool:
        own, points = self.own_points, at.points
        if own is None or not (at.is_values and readable(points)) or points.requires_grad:
            return False
        return points.shape == own.shape and bool((points == own).all())

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if self.positions is None:
            return None
        return self.prepare(z).index_select(-1, self.positions).unflatten(-1, domain.shape)

    def features(self, at: Functionals) -> Tensor:
        return self.factor.rsolve(self.kriging.weights(at))

    def resolved_variance(self, at: Functionals) -> Tensor:
        if not at.is_values:
            return self.variance(at)
        return self.kriging.explained(at.points, (0,) * at.points.shape[1])
