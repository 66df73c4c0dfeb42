"""What turns sums of features into paths: anchoring, and the covariance of the ensemble."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import combine
from torchrf._core.memory import chunks
from torchrf._core.point_sets import PointSets
from torchrf.covariance import Anchored, Covariance
from torchrf.covariance.anchoring import AnchorKriging
from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Basis
from torchrf.expansions.random_features.cosines import FourierBasis
from torchrf.expansions.sum_basis import SumBasis
from torchrf.io import stored
from torchrf.operators import Functionals, functionals


@stored("basis/anchored", objects="modes=fourier kriging", tensors="solver", numbers="batch_shape size")
class AnchoredBasis(Basis):
    """Features less their kriging from the anchors, which is a polynomial if there are just enough anchors."""

    def __init__(self, fourier: FourierBasis, kernel: Anchored) -> None:
        self.fourier, self.batch_shape, self.size = fourier, fourier.batch_shape, fourier.size
        self.kriging = AnchorKriging(kernel.base, kernel.anchors.to(fourier.origin.dtype))
        at_anchors = functionals(self.anchors)
        system = self._interpolants(at_anchors) if self._is_polynomial else self.kriging.system()
        self.solver = torch.linalg.inv_ex(system)[0][..., : self.anchors.shape[0], :]

    @property
    def anchors(self) -> Tensor:
        return self.kriging.anchors

    @property
    def _is_polynomial(self) -> bool:
        return self.anchors.shape[0] == len(self.kriging.powers)

    def take(self, rows: Tensor) -> "AnchoredBasis":
        """The members at these positions of the flattened batch, for an unbatched kernel."""
        taken = copy.copy(self)
        taken.fourier, taken.batch_shape = self.fourier.take(rows), rows.shape
        return taken

    def prepare(self, z: Tensor) -> tuple[Any, Tensor]:
        prepared = self.fourier.prepare(z)
        return prepared, combine(self.fourier.evaluate(prepared, functionals(self.anchors)), self.solver)

    def evaluate(self, prepared: tuple[Any, Tensor], at: Functionals) -> Tensor:
        return self.fourier.evaluate(prepared[0], at) - self._kriging(prepared[1], at)

    def evaluate_sets(self, prepared: tuple[Any, Tensor], at: Functionals, sets: PointSets) -> Tensor:
        kriged = sets.one_by_one(lambda pick, rows: self._kriging(pick(prepared[1]), at[rows]))
        return self.fourier.evaluate_sets(prepared[0], at, sets) - kriged

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        values = self.fourier.values(z, domain)
        if values is None:
            return None
        weights = self.prepare(z)[1]
        if self.anchors.shape[0] == 1:
            return values - weights.unflatten(-1, [1] * len(domain.shape))
        return values - self._kriging(weights, functionals(domain.points)).unflatten(-1, domain.shape)

    def features(self, at: Functionals) -> Tensor:
        weights = self.fourier.features(functionals(self.anchors)) @ self.solver
        return self.fourier.features(at) - weights @ self._interpolants(at)

    def _kriging(self, weights: Tensor, at: Functionals) -> Tensor:
        parts = chunks(len(at), self.solver.shape[-1], weights.device)
        return torch.cat([combine(weights, self._interpolants(at[rows])) for rows in parts], -1)

    def _interpolants(self, at: Functionals) -> Tensor:
        """The translates at the anchors, if they are needed, then the monomials: `(..., functions, n)`."""
        functions = self.kriging.polynomials if self._is_polynomial else self.kriging.functions
        return at.to(self.anchors.dtype).apply(
            lambda x, indices: [functions(x, index).mT for index in indices]
        )


@stored("basis/ensemble", objects="kernel smoothed=blurred?")
class EnsembleBasis(SumBasis):
    """One draw of the features, which states the covariance over all draws.

    Args:
        parts: The features, after the lattice if there is one.
        kernel: The covariance that they stand for.
        blurred: The part of it that the lattice stands for.
    """

    def __init__(self, parts: list[Basis], kernel: Covariance, blurred: Covariance | None) -> None:
        super().__init__(parts)
        self.kernel, self.blurred = kernel, blurred

    def take(self, rows: Tensor) -> "EnsembleBasis | None":
        """The bases of the paths at these positions of the flattened batch, unless the kernel is batched."""
        if self.kernel.batch_shape:
            return None
        parts = [
            part.take(rows) if isinstance(part, FourierBasis | AnchoredBasis) else part for part in self.parts
        ]
        return EnsembleBasis(parts, self.kernel, self.blurred)

    def features(self, at: Functionals) -> Tensor:
        return torch.cat([part.features(at).expand(*self.batch_shape, -1, -1) for part in self.parts], -2)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        exact = self.kernel(left, right)
        if self.blurred is None:
            return exact
        return exact + (self.parts[0].covariance(left, right) - self.blurred(left, right))

    def variance(self, at: Functionals) -> Tensor:
        exact = self.kernel.diagonal(at)
        if self.blurred is None:
            return exact
        return exact + (self.parts[0].variance(at) - self.blurred.diagonal(at))
