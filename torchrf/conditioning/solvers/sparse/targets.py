"""What a tile predicts."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchrf.conditioning.solvers.sparse.precision import DOUBLE, Precision
from torchrf.covariance import Covariance
from torchrf.operators import Functionals

# No error is asked to be smaller than this share of the prior variance, as rounding would hide it.
_RESOLVED = 1e-11


@dataclass
class Targets:
    """Functionals of a field, whose `covariance` with the `data` is also their own."""

    covariance: Covariance
    data: Functionals
    at: Functionals

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, index: Tensor | slice) -> Self:
        return type(self)(self.covariance, self.data, self.at[index])

    def cross(self, rows: Tensor, precision: Precision = DOUBLE) -> Tensor:
        """The right-hand sides at some of the data, `(rows, t)`."""
        return precision.kernel(self.covariance, self.at, self.data[rows]).mT

    def variance(self, explained: Tensor) -> Tensor:
        """The variances of the errors, given kᵀG⁻¹k."""
        return (self.covariance.diagonal(self.at) - explained).clamp_min(0)

    def resolution(self) -> Tensor | float:
        return _RESOLVED * self.covariance.diagonal(self.at).abs() + 1e-300


@dataclass
class LeftOut:
    """Data to be predicted from the others. Their right-hand sides are unit vectors, which give G⁻¹y and diag G⁻¹."""

    own: Tensor
    data: Functionals

    @property
    def at(self) -> Functionals:
        return self.data[self.own]

    def __len__(self) -> int:
        return len(self.own)

    def __getitem__(self, index: Tensor | slice) -> Self:
        return type(self)(self.own[index], self.data)

    def cross(self, rows: Tensor, precision: Precision = DOUBLE) -> Tensor:
        # The copies that fill the last leaf follow their original.
        is_new = rows != rows.roll(1)
        is_new[0] = True
        return ((rows[:, None] == self.own) & is_new[:, None]).to(precision.dtype)

    def variance(self, explained: Tensor) -> Tensor:
        return explained

    def resolution(self) -> Tensor | float:
        return 0.0
