"""The user's own functions."""

import math
from typing import Self

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf.covariance import Covariance, Scaled, Sum
from torchrf.covariance.features import Features
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex, functionals


@stored("expansion/basis", numbers="num_coefficients")
class OwnFunctions(Expansion):
    """The functions of an `ExpansionKernel` as they stand, so that z holds their coefficients.

    The kernel may be scaled, or a sum of several; z then holds their coefficients one after another.
    """

    method = "basis"

    def __init__(self, num_coefficients: int) -> None:
        self.num_coefficients = num_coefficients

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        member = request.members[0]
        if not _is_expansion(member):
            raise ValueError("method 'basis' needs an ExpansionKernel; use RandomField.from_basis, or 'auto'")
        values = FunctionBasis(member, 0).features(functionals(request.domain.probes(16)))
        if len(values) == 0:
            raise ValueError("basis must give at least one function")
        if not values.isfinite().all():
            raise ValueError("basis gives NaN or infinite values on this domain")
        return cls(len(values)), Accuracy(0.0, True)

    @classmethod
    def cost(cls, request: Request) -> float:
        return 0.0 if _is_expansion(request.members[0]) else math.inf

    def basis(self, covariance: Covariance) -> Basis:
        return FunctionBasis(covariance, self.num_coefficients)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return Accuracy(0.0, True)

    def remarks(self) -> str:
        return "the kernel's own functions, with nothing cut off"


@stored("basis/functions", objects="kernel", numbers="size batch_shape")
class FunctionBasis(Basis):
    """Functions that are called on points, and differentiated by autograd."""

    def __init__(self, kernel: Covariance, size: int) -> None:
        self.kernel, self.size, self.batch_shape = kernel, size, kernel.batch_shape

    def features(self, at: Functionals) -> Tensor:
        at = at.to(dtype=precise_dtype(at.points.device))
        values = at.apply(lambda x, indices: _partials(self.kernel, x, indices))
        return values.expand(*self.batch_shape, -1, -1)

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        z = prepared.to(precise_dtype(prepared.device)).unsqueeze(-2)
        blocks = chunks(len(at), self.size // 2, z.device)
        return torch.cat([(z @ self.features(at[rows])).squeeze(-2) for rows in blocks], -1)


def _is_expansion(kernel: Covariance) -> bool:
    if isinstance(kernel, Sum):
        return all(map(_is_expansion, kernel.parts))
    return _is_expansion(kernel.base) if isinstance(kernel, Scaled) else type(kernel) is Features


def _partials(kernel: Covariance, x: Tensor, indices: list[MultiIndex]) -> list[Tensor]:
    """Each partial derivative of every function, `(..., m, n)`."""
    if isinstance(kernel, Scaled):
        return [kernel.variance.sqrt()[..., None, None] * part for part in _partials(kernel.base, x, indices)]
    if isinstance(kernel, Sum):
        terms = zip(*(_partials(part, x, indices) for part in kernel.parts), strict=True)
        return [
            torch.cat([part.expand(*kernel.batch_shape, -1, -1) for part in parts], -2) for parts in terms
        ]
    assert isinstance(kernel, Features)
    found = kernel._features(x, indices)
    return [found[index].mT for index in indices]
