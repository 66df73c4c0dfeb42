"""Radial covariances g(Σ (x_i − y_i)² / ℓ_i²)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrf._tensors import precise_dtype
from torchrf.kernels.chain_rule import Powers, axes_of, cached_plan, evaluate_plan, in_the_lag, make_plan
from torchrf.kernels.covariance import Covariance, check_axes, per_axis
from torchrf.kernels.distances import squared_distance
from torchrf.kernels.pairs import Form, Pairs, block_size, total
from torchrf.kernels.profile import Profile
from torchrf.special.tables import backward_only, differentiated


class Radial(Covariance):
    """A profile of the distance, measured in lengthscales (*batch, 1 or d)."""

    _event_dims: ClassVar = {"lengthscale": 1}

    def __init__(self, profile: Profile, lengthscale: Tensor) -> None:
        self.profile, self.lengthscale = profile, lengthscale

    @property
    def smoothness(self) -> float:
        return self.profile.smoothness

    @property
    def trusted(self) -> bool:
        return self.profile.trusted

    @property
    def drift_degree(self) -> int:
        return self.profile.drift_degree

    def check_dimension(self, dim: int) -> None:
        check_axes("lengthscales", self.lengthscale.shape[-1], dim)
        self.profile.check_dimension(dim)

    def support(self, dim: int) -> Tensor | None:
        return self.lengthscale.expand(*self.batch_shape, dim) if self.profile.compact else None

    def _density(self, omega: Tensor) -> Tensor:
        dim = omega.shape[-1]
        scales = self.lengthscale.to(omega.dtype).unsqueeze(-2)
        volume = scales[..., 0] ** dim if scales.shape[-1] == 1 else scales.prod(-1)
        return volume * self.profile.density((omega * scales).square().sum(-1), dim)

    def values(self, pairs: Pairs) -> Tensor:
        # The usual case in training: one lengthscale needs a gradient, and nothing else does.
        fused = not pairs.is_small and self.lengthscale.shape[-1] == 1 and backward_only(self.lengthscale)
        if fused and self.profile.is_fixed and not differentiated(pairs.x, pairs.y):
            return _OneLengthscale.apply(self.lengthscale, self.profile, pairs)
        return super().values(pairs)

    def _values(self, pairs: Pairs) -> Tensor:
        return self.profile(squared_distance(pairs, self.lengthscale.to(pairs.x.dtype)))[0]

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        lag_forms = [in_the_lag(form) for form in forms]
        dtype = pairs.x.dtype
        if max([sum(index) for form in lag_forms for index, _ in form]) > 4:
            # Near r = 0, high derivatives of g pass the range of float32.
            pairs = pairs.map(lambda points: points.to(precise_dtype(points.device)))
        scales = self.lengthscale.to(pairs.x.dtype)
        planner = make_plan if torch.compiler.is_compiling() else cached_plan
        plans = {form: planner(form, scales.shape[-1] == 1) for form in lag_forms}
        inverse = [per_axis(scales, axis).reciprocal() for axis in range(scales.shape[-1])]
        s = squared_distance(pairs, scales)
        used = {
            axis for plan in plans.values() for terms in plan.values() for m in terms for axis in axes_of(m)
        }
        lags = [
            pairs.difference(axis) * inverse[axis % len(inverse)] if axis in used else s
            for axis in range(pairs.dim)
        ]
        monomials, factors = Powers([*lags, s]), Powers(inverse)
        orders = sorted({order for plan in plans.values() for order in plan})
        slopes = dict(zip(orders, self.profile(s, orders), strict=True))
        results = {
            form: evaluate_plan(plan, slopes, monomials, factors).to(dtype) for form, plan in plans.items()
        }
        return [results[form] for form in lag_forms]


class _OneLengthscale(torch.autograd.Function):
    """g(r²/ℓ²), keeping only s g'(s) for the backward pass: ∂K/∂ℓ = −2 s g'(s) / ℓ."""

    @staticmethod
    def forward(ctx: Any, lengthscale: Tensor, profile: Profile, pairs: Pairs) -> Tensor:
        def both(block: Pairs) -> list[Tensor]:
            s = squared_distance(block, lengthscale.to(block.x.dtype))
            value, slope = profile.derivatives(s, (0, 1))
            return [value, s.mul_(slope)]

        values, slopes = pairs.by_rows(both, lengthscale.numel())
        ctx.save_for_backward(lengthscale, slopes, pairs.x, pairs.y)
        ctx.profile, ctx.paired = profile, pairs.paired
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        lengthscale, slopes, x, y = ctx.saved_tensors
        if torch.is_grad_enabled():
            s = squared_distance(Pairs(x, y, ctx.paired), lengthscale.to(x.dtype))
            slopes = s * ctx.profile(s, (1,))[0]
        step = max(1, block_size(x.device) // max(1, grad[..., 0, :].numel()))
        blocks = zip(grad.split(step, -2), slopes.split(step, -2), strict=True)
        inner = total([(a * b).sum((-2, -1)) for a, b in blocks]).sum_to_size(lengthscale.shape[:-1])
        return (-2 * inner.unsqueeze(-1) / lengthscale).to(lengthscale.dtype), None, None
