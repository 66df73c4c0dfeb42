"""A posterior frozen at some parameter values, in the form of a covariance."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.conditioning.solvers.system import Coefficients, System
from torchrf.conditioning.solvers.variances import variance_in_blocks
from torchrf.conditioning.trend import Drift
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.mean import Mean
from torchrf.io import stored
from torchrf.operators import Functionals, functionals


@stored(
    "covariance/posterior",
    objects="system drift [fit] [prior_mean]",
    numbers="padding",
)
class Conditioned(Covariance):
    """The posterior's covariance, with its mean `prior_mean` + `fit` beside it.

    It is a difference of large terms, so variances and Gram matrices are raised by their rounding error, which
    keeps them positive definite where the data pin the field.

    Args:
        system: The factorised system.
        drift: The drift's functions.
        padding: How many rounding errors are added to variances.
    """

    stationary = False
    trusted = True
    drift_degree = -1
    fit: Coefficients
    prior_mean: Mean

    def __init__(self, system: System, drift: Drift, padding: float) -> None:
        self.system, self.drift, self.padding = system, drift, padding

    @classmethod
    def for_paths(cls, kriging: Kriging, prior: Covariance) -> Self:
        system, fit = kriging.fit(prior)
        # Paths compare their variance with this one, and must not take rounding for a large relative error.
        made = cls(system, kriging.drift.frozen(), padding=1e3)
        made.fit, made.prior_mean = fit, kriging.target_mean
        return made

    @classmethod
    def for_planning(cls, kriging: Kriging, prior: Covariance) -> Self:
        system = kriging.for_targets(copy.copy(kriging.solver).system(kriging.problem(prior)))
        made = cls(system, kriging.drift, padding=1.0)
        contrasts = made.system.contrasts
        made.fit = Coefficients(
            torch.zeros_like(contrasts.observation_noise), contrasts.noise.new_zeros(contrasts.drift_size)
        )
        return made

    @property
    def prior(self) -> Covariance:
        return self.system.contrasts.covariance

    @property
    def observed(self) -> FunctionalList:
        return self.system.contrasts.observed

    @property
    def data_order(self) -> int:
        """The highest order of derivative among the observations."""
        return max(part.order for part in self.observed.parts)

    @property
    def outputs(self) -> int | None:  # type: ignore[override]
        return self.prior.outputs

    @property
    def unconditioned(self) -> Covariance:
        return self.prior

    @property
    def uneven_part(self) -> Covariance | None:
        return self.prior.uneven_part

    @property
    def batch_shape(self) -> torch.Size:
        return self.prior.batch_shape

    @property
    def smoothness(self) -> float:
        return self.prior.smoothness

    @property
    def dtype(self) -> torch.dtype:
        return self.system.contrasts.noise.dtype

    def rounding(self, at: Functionals) -> Tensor:
        """About the largest rounding error in each posterior variance, `(*batch, n)`."""
        contrasts, at = self.system.contrasts, at.to(self.dtype)
        share = 4 * torch.finfo(self.dtype).eps * math.sqrt(len(contrasts) + 100)
        return share * contrasts.target_magnitude(at, self.drift(at))

    def weights(self, at: Functionals) -> Tensor:
        """The kriging weights, `(*batch, len(at), n)`."""
        return self.system.weights(at, self.drift(at))

    def __call__(self, a: Tensor | Functionals, b: Tensor | Functionals) -> Tensor:
        left, right = map(self._targets, (a, b))
        contrasts, design = self.system.contrasts, self.drift(left)
        if a is b:
            matrix = self.system.covariance(left, design, left, design)
            rounding = torch.nn.functional.pad(self.rounding(left), (0, 1)).amax(-1, keepdim=True)
            return matrix + torch.diag_embed(rounding.expand(matrix.shape[:-1]))
        if isinstance(self.system, SparseSystem):
            return self.system.covariance(left, design, right, self.drift(right))
        if len(left) > len(right):
            return self(b, a).mT
        solved = self.system.solve_columns(contrasts.cross(left, design).mT).mT
        crosses = (contrasts.cross(right[block], self.drift(right[block])) for block in self._blocks(right))
        explained = torch.cat([solved @ cross.mT for cross in crosses], -1)
        return contrasts.prior(left, design, right, self.drift(right)) - explained

    def diagonal(self, a: Tensor | Functionals, b: Tensor | Functionals | None = None) -> Tensor:
        left = self._targets(a)
        if b is None:
            return variance_in_blocks(self.system, left, self.drift(left)) + self.padding * self.rounding(
                left
            )
        right = self._targets(b)
        if isinstance(self.system, SparseSystem):
            return self(left, right).diagonal()
        return torch.cat([self._paired(left[block], right[block]) for block in self._blocks(left)], -1)

    def _targets(self, given: Tensor | Functionals) -> Functionals:
        at = functionals(given).to(self.dtype)
        return Functionals.interleaved(at.points, self.outputs) if at.is_values and self.outputs else at

    def _paired(self, a: Functionals, b: Functionals) -> Tensor:
        contrasts, design_a, design_b = self.system.contrasts, self.drift(a), self.drift(b)
        left = self.system.left_half(contrasts.cross(a, design_a))
        right = self.system.halves(contrasts.cross(b, design_b))[1]
        return contrasts.prior_diagonal(a, design_a, b, design_b) - torch.linalg.vecdot(left, right)

    def _blocks(self, at: Functionals) -> list[slice]:
        width = len(self.system.contrasts) * math.prod(self.batch_shape)
        return list(chunks(len(at), width // 4, at.points.device))
