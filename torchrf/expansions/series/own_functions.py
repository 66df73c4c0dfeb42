"""The user's own functions."""

from typing import Self

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf.covariance import Covariance
from torchrf.covariance.features import Features
from torchrf.covariance.normal_form import terms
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
    def obstacle(cls, request: Request) -> str | None:
        for _, factors in terms(request.members[0]):
            if len(factors) != 1 or factors[0].maps or type(factors[0].base) is not Features:
                return "needs an ExpansionKernel; use RandomField.from_basis, or 'auto'"
        return None

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        values = FunctionBasis(request.members[0], 0).features(functionals(request.domain.probes(16)))
        if len(values) == 0:
            raise ValueError("basis must give at least one function")
        if not values.isfinite().all():
            raise ValueError("basis gives NaN or infinite values on this domain")
        return cls(len(values)), Accuracy(0.0, True)

    @classmethod
    def cost(cls, request: Request) -> float:
        return 0.0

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
        return at.apply(lambda x, indices: _partials(self.kernel, x, indices))

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        z = prepared.to(precise_dtype(prepared.device)).unsqueeze(-2)
        blocks = chunks(len(at), self.size // 2, z.device)
        return torch.cat([(z @ self.features(at[rows])).squeeze(-2) for rows in blocks], -1)


def _partials(kernel: Covariance, x: Tensor, indices: list[MultiIndex]) -> list[Tensor]:
    """Each partial derivative of every function, `(*batch, m, n)`."""
    blocks = []
    for variance, (factor,) in terms(kernel):
        assert isinstance(factor.base, Features)
        found = factor.base.features(x, indices)
        scale = variance.sqrt()[..., None, None] if isinstance(variance, Tensor) else None
        parts = [found[index].mT if scale is None else scale * found[index].mT for index in indices]
        blocks.append([part.expand(*kernel.batch_shape, -1, -1) for part in parts])
    return blocks[0] if len(blocks) == 1 else [torch.cat(same, -2) for same in zip(*blocks, strict=True)]
