"""The shape of a radial kernel, as a function g of the squared distance s = r²."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf.covariance.batching import Batched
from torchrf.special.tables import differentiated


class Profile(Batched):
    """g(s) at unit lengthscale. A subclass gives `derivatives`, and overrides the facts that differ.

    Every derivative of the kernel, by an operator or by autograd, is built from g⁽ᵏ⁾(s) and powers of x − y.
    No derivative is ever taken of a square root, so all are right at and near r = 0.
    """

    # Whether `derivatives` is smooth at s = 0 and can be left to autograd.
    analytic = False
    # Whether g is 0 from s = 1 on.
    compact = False
    # Whether g is a mixture of Gaussians, which is to say positive definite in every dimension (Schoenberg).
    gaussian_mixture = False
    trusted = True
    drift_degree = -1

    @property
    def smoothness(self) -> float:
        return math.inf

    @property
    def edge_order(self) -> float:
        """The power of 1 − r with which a compact profile vanishes."""
        return math.inf

    @property
    def is_fixed(self) -> bool:
        """Whether it is made of plain numbers, so that no gradient can reach it."""
        return all(isinstance(value, float | bool) for value in vars(self).values())

    def check_dimension(self, dim: int) -> None:
        """Raise ValueError if the profile is not positive definite in `dim` dimensions."""

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        """g⁽ᵏ⁾ at s (..., n1, n2), for each k. Those that are infinite at s = 0 must be finite there."""
        raise NotImplementedError

    def sensitivity(self, s: Tensor, order: int, value: Tensor) -> Tensor:
        """The derivative of `value` = g⁽ᵏ⁾(s) in the tensor parameter of a profile that is not analytic."""
        raise NotImplementedError

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        """The spectral density (*batch, n) in `dim` dimensions at |ω|² (..., n)."""
        raise NotImplementedError

    def __call__(self, s: Tensor, orders: Sequence[int] = (0,)) -> list[Tensor]:
        """`derivatives`, differentiable to any order."""
        if self.analytic:
            return self.derivatives(s, orders)
        parameters = [getattr(self, name) for name in self._event_dims]
        parameters = [value for value in parameters if isinstance(value, Tensor)]
        if not differentiated(s, *parameters):
            return self.derivatives(s, orders)
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return [self._taylor(s, order) for order in orders]
        return [_Derivative.apply(s, self, order, *parameters) for order in orders]

    def _taylor(self, s: Tensor, order: int) -> Tensor:
        """g⁽ᵏ⁾(s) in plain operations for a tracer, with three derivatives in s that are right."""
        base = s.detach()
        step = s - base
        value, slope = self.derivatives(base, (order, order + 1))
        (curvature,) = self.derivatives(base + step / 3, (order + 2,))
        return value + step * (slope + step * curvature / 2)

    def _with(self, parameters: Sequence[Tensor]) -> "Profile":
        """The profile at the parameters as autograd or a transform hands them back."""
        if not parameters:
            return self
        profile = copy.copy(self)
        vars(profile).update(zip(self._event_dims, parameters, strict=True))
        return profile


class _Derivative(torch.autograd.Function):
    """g⁽ᵏ⁾(s), whose derivative is g⁽ᵏ⁺¹⁾(s)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(s: Tensor, profile: Profile, order: int, *parameters: Tensor) -> Tensor:
        return profile._with(parameters).derivatives(s, (order,))[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        s, ctx.profile, ctx.order, *parameters = inputs
        saved = (s, *parameters, output) if parameters else (s,)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        s, *rest = ctx.saved_tensors
        profile = ctx.profile._with(rest[:-1])
        grads: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        if ctx.needs_input_grad[0]:
            grads[0] = (grad * profile(s, (ctx.order + 1,))[0]).sum_to_size(s.shape)
        if rest and ctx.needs_input_grad[3]:
            slope = (grad * profile.sensitivity(s, ctx.order, rest[-1])).sum((-2, -1))
            grads[3] = slope.sum_to_size(rest[0].shape).to(rest[0].dtype)
        return tuple(grads)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        s, *rest = ctx.saved_tensors
        profile = ctx.profile._with(rest[:-1])
        result = tangents[0] * profile(s, (ctx.order + 1,))[0]
        if rest:
            result = result + tangents[3][..., None, None] * profile.sensitivity(s, ctx.order, rest[-1])
        return result
