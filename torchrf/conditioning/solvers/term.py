"""The system for one term of a sum of independent fields."""

import copy
import math

import torch
from torch import Tensor

from torchrf.conditioning.solvers.dense import DenseSystem
from torchrf.conditioning.solvers.system import System
from torchrf.covariance.normal_form import added, summands
from torchrf.covariance.nugget import is_white
from torchrf.covariance.outputs import scaled_by
from torchrf.io import stored

# `error_root` adds a jitter, which the kriging weights of a worse system would amplify.
_LARGEST_CONDITION = 1e10
# The most data for which `error_root` is dense where the solver is not.
_MOST_DATA = 4000


@stored("conditioning/term_system", objects="whole rest", numbers="white")
class TermSystem(System):
    """Solves as the whole sum does, but its targets are functionals of one term, and their design is zero.

    To the term, the rest of the sum is a correlated error of the data.

    Args:
        whole: The sum's system, by any solver.
        places: Which of its covariance's `summands` make the term.
        separate: Whether the data are values at distinct points, where a nugget is only more noise.

    Attributes:
        white: Whether the rest is part of `noise`. Otherwise it is drawn through `error_root`.
    """

    def __init__(self, whole: System, places: list[int], separate: bool) -> None:
        super().__init__(copy.copy(whole.contrasts), whole.jitter)
        parts, batch_shape = summands(whole.contrasts.covariance), whole.contrasts.batch_shape
        term = added([parts[k] for k in places])
        if term.batch_shape != batch_shape:
            term = scaled_by(term, whole.contrasts.noise.new_ones(batch_shape))
        self.whole, self.contrasts.covariance = whole, term
        self.rest = [part for k, part in enumerate(parts) if k not in places]
        dim = self.contrasts.observed.parts[0].points.shape[-1]
        self.white = all(separate and is_white(part, dim) for part in self.rest)

    @property
    def is_dense(self) -> bool:  # type: ignore[override]
        return self.whole.is_dense

    def solve_columns(self, columns: Tensor) -> Tensor:
        return self.whole.solve_columns(columns)

    def halves(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        return self.whole.halves(cross)

    def left_half(self, cross: Tensor) -> Tensor:
        return self.whole.left_half(cross)

    def noise(self) -> Tensor:
        nuggets = [self.contrasts.observed.variances(part) for part in self.rest if self.white]
        return sum(nuggets, self.whole.noise())

    @property
    def can_draw_errors(self) -> bool:
        if isinstance(self.whole, DenseSystem):
            return self.white or self.whole.condition < _LARGEST_CONDITION
        return self.white or len(self.contrasts) <= _MOST_DATA

    def error_root(self) -> Tensor:
        """R `(*batch, n, n)`, for which z R has the contrasts of the noise plus the rest, for standard z."""
        contrasts, observed = self.whole.contrasts, self.contrasts.observed
        matrix = sum((observed.against(part, observed) for part in self.rest), torch.diag_embed(self.noise()))
        jitter = 64 * torch.finfo(matrix.dtype).eps * math.sqrt(len(contrasts)) * contrasts.magnitude()
        factor = torch.linalg.cholesky(contrasts.of(contrasts.of(matrix).mT) + torch.diag_embed(jitter))
        factor = torch.nn.functional.pad(factor.mT, (0, 0, 0, len(observed) - len(contrasts)))
        return factor.new_zeros(*factor.shape[:-1], len(observed)).index_copy(
            -1, contrasts.partition.free, factor
        )
