"""The posterior of a model that is several Gaussian processes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf.conditioning.solvers.variances import standard_deviation
from torchrf.field.combinations import Combination, Sum
from torchrf.field.combined import CombinedField
from torchrf.io import stored
from torchrf.operators import Operator


@stored("conditioning/combined_posterior", objects="members combination")
class CombinedPosterior:
    """Predicts and draws as a `Posterior` does. What concerns one kernel and its data is asked of the `members`."""

    def __init__(self, members: Sequence[Any], combination: Combination) -> None:
        self.members, self.combination = tuple(members), combination

    def __repr__(self) -> str:
        return f"Posterior(batch_shape={tuple(self.batch_shape)}, outputs={self.num_outputs or 1}, in parts)"

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"this posterior is made of several, and has no {name}; see its members")

    @property
    def batch_shape(self) -> torch.Size:
        return self.members[0].batch_shape + self.combination.shape

    @property
    def num_outputs(self) -> int | None:
        return self.combination.outputs(self.members)

    def mean(self, x: Any, op: Operator | None = None) -> Tensor:
        return self._values(lambda member, x, op: member.mean(x, op), x, op)

    def variance(self, x: Any, op: Operator | None = None) -> Tensor:
        return self._values(lambda member, x, op: member.variance(x, op), x, op)

    def std(self, x: Any, op: Operator | None = None) -> Tensor:
        return standard_deviation(self.variance(x, op))

    def covariance(
        self, x1: Any, x2: Any = None, op1: Operator | None = None, op2: Operator | None = None
    ) -> Tensor:
        if self.num_outputs != self.members[0].num_outputs and (op1 is not None or op2 is not None):
            raise ValueError(
                "this posterior is made of several; ask one of its members for a covariance under ops"
            )
        return self.combination.covariance(self.members, lambda member: member.covariance(x1, x2, op1, op2))

    def field(self, domain: Any, **options: Any) -> CombinedField:
        first, *others = self.members
        # The other terms of a sum are a few functions, which need no method and are exact.
        kept = ("tol", "derivatives", "coefficients", "validate", "memory_limit")
        rest = (
            {key: options[key] for key in kept if key in options}
            if type(self.combination) is Sum
            else options
        )
        fields = [first.field(domain, **options), *[member.field(domain, **rest) for member in others]]
        return CombinedField(fields, self.combination)

    def _values(self, call: Any, x: Any, op: Operator | None) -> Tensor:
        return self.combination.values(self.members, call, x, op, len(self.members[0].batch_shape))
