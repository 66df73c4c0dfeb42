"""The site that holds a path's coefficients."""

from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Exponential, HalfNormal, biject_to, constraints, transform_to

from torchrf.coefficients import Law, as_law
from torchrf.coefficients.standardized import DistributionLaw, Standardized
from torchrf.coefficients.support import bounds
from torchrf.coefficients.vector import IndependentCopies
from torchrf.field.path_map import PathMap
from torchrf.pyro._plates import Plates


def sample_coefficients(name: str, paths: PathMap, coefficients: Any, plates: Plates) -> Tensor:
    """z `(*plates, *batch, m)`, of mean 0 and variance 1."""
    expansion, domain = paths.expansion, paths.job.domain
    law = expansion.coefficient_law(paths.job.law if coefficients is None else as_law(coefficients))
    size, dtype, device = expansion.num_coefficients, domain.dtype, domain.device
    if coefficients is None or not _end_moves(law):
        joint = law.joint(size, dtype, device)
        return pyro.sample(name, plates.site(_Discrete(joint, law.name) if law.is_discrete else joint))
    single = law.distribution(dtype, device)
    assert isinstance(single, Standardized)
    raw = pyro.sample(name, plates.site(IndependentCopies(single.source, size)))
    loc, scale = (plates.beside(raw, moment).unsqueeze(-1) for moment in (single.loc, single.scale))
    return (raw - loc) / scale


def _end_moves(law: Law) -> bool:
    """Whether the standardised support depends on the law's parameters. Pyro reads a site's support only once."""
    if not isinstance(law, DistributionLaw) or law.is_discrete:
        return False
    only_scaled = isinstance(law.source, Exponential | HalfNormal)
    return not only_scaled and any(end is not None for end in bounds(law.source))


class _Atoms(constraints.Constraint):
    is_discrete, event_dim = True, 1

    def __init__(self, law: str) -> None:
        self.law = law

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite().all(-1)


def _refuse(constraint: _Atoms) -> None:
    raise ValueError(
        f"coefficients: the {constraint.law} law is discrete, so NUTS, HMC and the autoguides cannot infer it. "
        "Use a continuous law such as 'uniform' or 'laplace', or a method that draws from the prior, such as "
        "Predictive or Importance"
    )


biject_to.register(_Atoms, _refuse)
transform_to.register(_Atoms, _refuse)


class _Discrete(pyro.distributions.TorchDistribution):
    """A discrete law whose support explains itself to whatever tries to move through it by gradients."""

    def __init__(self, joint: pyro.distributions.TorchDistribution, law: str) -> None:
        self.joint, self.law = joint, law
        super().__init__(joint.batch_shape, joint.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return _Atoms(self.law)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Discrete":
        return _Discrete(self.joint.expand(batch_shape), self.law)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.joint.sample(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.joint.log_prob(value)
