"""Variational models: the prior given its values u at inducing points Z, for a Gaussian u ~ N(m, S).

That is the sum of two independent fields. One is the posterior given u = m. The other is the kriging of u − m, which
is a few functions K(x, Z) K(Z, Z)⁻¹ S^½ with standard normal coefficients.
"""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.variational import (
    IndependentMultitaskVariationalStrategy,
    UnwhitenedVariationalStrategy,
    VariationalStrategy,
)
from torch import Tensor, nn

from torchrf._core.batches import broadcast_shapes
from torchrf.conditioning.conversion.combined import CombinedPosterior
from torchrf.conditioning.conversion.members import Member
from torchrf.conditioning.observation import Observation
from torchrf.covariance.mean import Mean
from torchrf.field.combinations import Sum
from torchrf.io import stored
from torchrf.kernels import ExpansionKernel, freeze


@stored("transform/translates", objects="kernel")
class Translates(nn.Module):
    """x ↦ K(x, points) weights."""

    points: Tensor
    weights: Tensor

    def __init__(self, kernel: gpytorch.kernels.Kernel, points: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("points", points)
        self.register_buffer("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        # The weights are large and cancel, whatever the dtype of x.
        return freeze(self.kernel)(x.double(), self.points.double()) @ self.weights.double()


def fix_jitter(model: Any) -> None:
    """Keep each strategy's jitter, which by default follows the dtype."""
    for part in model.modules():
        if hasattr(part, "jitter_val") and hasattr(part, "inducing_points"):
            part.jitter_val = part.jitter_val


def strategy_of(process: Any) -> tuple[Any, bool]:
    """The strategy that holds q(u), and whether the last axis of its batch stands for outputs."""
    strategy = process.variational_strategy
    by_output = isinstance(strategy, IndependentMultitaskVariationalStrategy) and strategy.task_dim == -1
    strategy = strategy.base_variational_strategy if by_output else strategy
    if not isinstance(strategy, VariationalStrategy | UnwhitenedVariationalStrategy):
        raise TypeError(
            "model must have a VariationalStrategy or an UnwhitenedVariationalStrategy, alone or for independent "
            f"outputs; got {type(strategy).__name__}"
        )
    if not strategy.variational_params_initialized.item():
        raise ValueError(
            "model has never been called, so its variational distribution is not set; train it first"
        )
    return strategy, by_output


def batch_of(process: Any, strategy: Any) -> torch.Size:
    shapes = strategy.inducing_points.shape[:-2], strategy.variational_distribution.mean.shape[:-1]
    return broadcast_shapes(*shapes, process.covar_module.batch_shape)


def read(
    member: Member, process: Any, strategy: Any, condition: Callable[..., Any]
) -> tuple[Any, Tensor, Tensor]:
    """The member's posterior, its raw inducing points, and its jitter in raw units."""
    points = member.of(strategy.inducing_points, 2)
    if hasattr(member.model, "input_transform"):
        points = _untransformed(member, points)
    kernel, mean, outcome = member.prior(process, points)
    q, unit = strategy.variational_distribution, outcome.factor
    jitter = strategy.jitter_val * unit**2
    gram = freeze(kernel)(points, points) + jitter * torch.eye(
        len(points), dtype=unit.dtype, device=unit.device
    )
    factor, center = torch.linalg.cholesky(gram), member.of(q.mean, 1)
    whitened = isinstance(strategy, VariationalStrategy)
    u = Mean(mean).values(points) + factor @ center if whitened else outcome(center)
    posterior = condition(kernel, Observation(points, u, noise=jitter), mean=mean)
    if not hasattr(q, "covariance_matrix"):
        # A delta distribution.
        return posterior, points, jitter
    variances, axes = torch.linalg.eigh(member.of(q.covariance_matrix, 2))
    root = axes * variances.clamp(min=0).sqrt()
    if whitened:
        weights = torch.linalg.solve_triangular(factor.T, root, upper=True)
    else:
        weights = torch.cholesky_solve(unit * root, factor)
    spread = condition(ExpansionKernel(Translates(kernel, points, weights)), Observation(points[:0], u[:0]))
    return CombinedPosterior([posterior, spread], Sum()), points, jitter


def _untransformed(member: Member, points: Tensor) -> Tensor:
    """BoTorch keeps the inducing points where the input transform has put them."""
    shape, index = member.input_place
    try:
        return member.model.input_transform.untransform(points.expand(*shape, -1, -1))[index]
    except NotImplementedError:
        raise ValueError("a variational model's input transform must have an inverse, untransform") from None
