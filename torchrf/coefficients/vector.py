"""A vector of independent copies of a batched scalar distribution."""

from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchrf.coefficients.support import bounds, interval, is_discrete
from torchrf.io import stored


@stored("distribution/independent_copies", objects="single", numbers="size has_rsample")
class IndependentCopies(dist.TorchDistribution):
    """`size` copies along a new last axis, where `expand` could only add a first one."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, single: Distribution, size: int) -> None:
        self.single, self.size, self.has_rsample = single, size, single.has_rsample
        super().__init__(single.batch_shape, torch.Size([size]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if is_discrete(self.single):
            return constraints.independent(self.single.support, 1)
        ends = (end.unsqueeze(-1) if isinstance(end, Tensor) else end for end in bounds(self.single))
        return constraints.independent(interval(*ends), 1)

    @property
    def mean(self) -> Tensor:
        return self.single.mean.unsqueeze(-1).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self.single.variance.unsqueeze(-1).expand(self.shape())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "IndependentCopies":
        return IndependentCopies(self.single.expand(batch_shape), self.size)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.single.sample((self.size, *sample_shape)).movedim(0, -1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.single.rsample((self.size, *sample_shape)).movedim(0, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        value = value[(None,) * max(0, len(self.batch_shape) + 1 - value.dim())]
        return self.single.log_prob(value.movedim(-1, 0)).sum(0)
