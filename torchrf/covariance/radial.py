"""Radial covariances g(Σ (x_i − y_i)² / ℓ_i²)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf.covariance.base import Covariance, check_axes, per_axis
from torchrf.covariance.chain_rule import Powers, axes_of, cached_plan, evaluate_plan, in_the_lag, make_plan
from torchrf.covariance.distances import squared_distance
from torchrf.covariance.pairs import Form, Pairs, block_size, terms_of, total
from torchrf.covariance.profile import Profile
from torchrf.io import stored
from torchrf.special.tables import backward_only, differentiated


@stored("covariance/radial", objects="profile", tensors="lengthscale")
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

    @property
    def is_isotropic(self) -> bool:
        return self.lengthscale.shape[-1] == 1

    def slopes(self, s: Tensor, length: Tensor, top: int) -> list[Tensor]:
        """An isotropic profile and its derivatives up to `top`, with distance in units of `length` (*batch,)."""
        ratio = (length / self.lengthscale[..., 0]).square()[..., None, None]
        return [slope * ratio**k for k, slope in enumerate(self.profile(s * ratio, range(top + 1)))]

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

    def _defers(self, pairs: Pairs) -> bool:
        """The usual case in training: a large matrix, and gradients in the lengthscale alone."""
        if pairs.is_small or not backward_only(self.lengthscale):
            return False
        return self.profile.is_fixed and not differentiated(pairs.x, pairs.y)

    def values(self, pairs: Pairs) -> Tensor:
        if self._defers(pairs):
            return _Deferred.apply(self.lengthscale, self.profile, pairs, None)[0]
        return super().values(pairs)

    def forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        if not self._defers(pairs) or not any(any(left + right) for left, right in terms_of(forms)):
            return super().forms(pairs, forms)
        distinct = {in_the_lag(form): form for form in forms}
        results = _Deferred.apply(self.lengthscale, self.profile, pairs, list(distinct.values()))
        by_lag = dict(zip(distinct, results, strict=True))
        return [by_lag[in_the_lag(form)] for form in forms]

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


def common_length(radials: list[Radial]) -> Tensor:
    """One length (*batch, 1) for several isotropic covariances: the geometric mean of theirs, or a support."""
    # Quadrature rules have a break at one lengthscale, which suits the edge of a support.
    lengths = [radial.lengthscale for radial in radials if radial.profile.compact]
    lengths = lengths[:1] or [radial.lengthscale for radial in radials]
    return torch.stack(torch.broadcast_tensors(*lengths)).log().mean(0).exp()


class _Deferred(torch.autograd.Function):
    """A radial covariance's values or forms, which keeps no matrix: the backward pass redoes each block."""

    @staticmethod
    def forward(
        ctx: Any, lengthscale: Tensor, profile: Profile, pairs: Pairs, forms: list[Form] | None
    ) -> tuple:
        ctx.save_for_backward(lengthscale, pairs.x, pairs.y)
        ctx.profile, ctx.paired, ctx.forms = profile, pairs.paired, forms
        ctx.symmetric = forms is None and not pairs.paired and pairs.x is pairs.y
        radial = Radial(profile, lengthscale)
        return (radial.values(pairs),) if forms is None else tuple(radial.forms(pairs, forms))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple:
        lengthscale, x, y = ctx.saved_tensors
        step = max(1, block_size(x.device) // max(1, grads[0][..., 0, :].numel()))
        parts = []
        for start in range(0, x.shape[-2], step):
            rows = (..., slice(start, start + step), slice(None))
            block, weights = (
                Pairs(x[rows], y[rows] if ctx.paired else y, ctx.paired),
                [g[rows] for g in grads],
            )
            if ctx.symmetric:
                # The entries right of the diagonal stand for their mirror images too.
                block, weights = Pairs(x[rows], y[..., start:, :], False), [_folded(grads[0], start, step)]
            parts.append(_pull_back(ctx.profile, lengthscale, block, ctx.forms, weights))
        return total(parts).to(lengthscale.dtype), None, None, None


def _folded(matrix: Tensor, start: int, step: int) -> Tensor:
    """A strip of rows from the diagonal on, plus the mirror image of what lies below its diagonal block."""
    strip = matrix[..., start : start + step, start:].clone()
    strip[..., step:] += matrix[..., start + step :, start : start + step].mT
    return strip


def _pull_back(
    profile: Profile, lengthscale: Tensor, pairs: Pairs, forms: list[Form] | None, grads: list[Tensor]
) -> Tensor:
    """The gradient in the lengthscale of Σ grads · results."""
    if forms is None and lengthscale.shape[-1] == 1:
        s = squared_distance(pairs, lengthscale.to(pairs.x.dtype))
        inner = (profile(s, (1,))[0] * s * grads[0]).sum((-2, -1)).sum_to_size(lengthscale.shape[:-1])
        return -2 * inner.unsqueeze(-1) / lengthscale
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view of its own keeps this gradient apart from any path from `grads` to the lengthscale.
        radial = Radial(profile, lengthscale.view_as(lengthscale))
        results = [radial._values(pairs)] if forms is None else radial._forms(pairs, forms)
        return torch.autograd.grad(results, radial.lengthscale, grads, create_graph=keep_graph)[0]
