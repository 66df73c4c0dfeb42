"""Comparing a converted model with the predictions of the GPyTorch or BoTorch model that it came from.

A Gaussian posterior is fixed by the prior, the noise and the data. The prior is compared at every datum and
between neighbours, and the noise at every datum, both in linear time. Then the whole prediction is compared,
given a subset of the data, which finds a model that overrides how it predicts. The model runs in float64 with
GPyTorch's approximations off, so that neither its rounding nor its iterative solvers pass for a mismatch.
"""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from scipy.spatial import KDTree
from torch import Tensor

Moments = tuple[Tensor, Tensor]

# The data in one block of the prior's comparison, and in the subset of the posterior's.
_BLOCK, _SUBSET = 128, 256
# Shares of the prior's scale and of the posterior's. GPyTorch's own distances can be 1e-5 off.
_PRIOR_TOL, _POSTERIOR_TOL = 1e-4, 1e-3
# Noise added on both sides, as a share of the prior variance, so that rounding cannot part the two solves.
_JITTER = 1e-5

_REMEDY = "build its kernel and mean, and call condition(kernel, Observation(x, y, noise=...), mean=...)"


class Agreement:
    """The checks of one conversion. Each raises a ValueError on a mismatch.

    Args:
        model: A private copy in float64 and evaluation mode. `check_posterior` replaces its data.
        predict: The model's own distribution at raw points.
        prior: The converted mean `(n,)` and covariance `(n, n)` at raw points.
        x: The raw training inputs.
    """

    def __init__(
        self, model: Any, predict: Callable[[Tensor], Any], prior: Callable[[Tensor], Moments], x: Tensor
    ) -> None:
        self.model, self.predict, self.prior, self.x = model, predict, prior, x
        # In the order of a k-d tree's leaves, consecutive points are neighbours.
        self.order = torch.as_tensor(KDTree(x.cpu().numpy()).indices, device=x.device)

    def check_prior(self) -> None:
        for block in self.order.split(_BLOCK):
            points = _with_points_between(self.x[block])
            mean, covariance = self.prior(points)
            variance = covariance.diagonal().max()
            if not _close(
                self._own(points, prior=True),
                (mean, covariance),
                _PRIOR_TOL * variance.sqrt(),
                _PRIOR_TOL * variance,
            ):
                raise ValueError(
                    "model.forward is not mean_module(x) with covar_module(x): the model's own prior differs "
                    f"from theirs, so it cannot be converted; {_REMEDY}"
                )

    def check_noise(self, noise: Tensor) -> None:
        """`noise` is `(n,)`, in the model's own units."""
        latent = MultivariateNormal(torch.zeros_like(noise), DiagLinearOperator(noise))
        noisy = self.model.likelihood(latent, list(self.model.train_inputs))
        added = noisy.lazy_covariance_matrix @ torch.ones_like(noise) - noise
        if bool(noisy.mean.any()) or not torch.allclose(added, noise, rtol=_PRIOR_TOL, atol=0):
            raise ValueError(
                "model.likelihood does not add independent errors of variance likelihood.noise, so the model "
                f"cannot be converted; {_REMEDY}"
            )

    def check_posterior(self, y: Tensor, noise: Tensor, unit: Tensor | float) -> None:
        """`y` and `noise` are `(n,)`, in raw units; `unit` is the model's unit of variance in those."""
        subset = self.order[:: -(-len(self.order) // _SUBSET)]
        count, points = len(subset), _with_points_between(self.x[subset])
        mean, covariance = self.prior(points)
        jitter = _JITTER * covariance.diagonal().max()
        noise, residual = noise[subset] + jitter, y[subset] - mean[:count]
        gain = torch.linalg.solve(covariance[:count, :count] + noise.diag(), covariance[:count])
        mean, covariance = mean + residual @ gain, covariance - covariance[:, :count] @ gain

        model = self.model
        model.set_train_data(model.train_inputs[0][subset], model.train_targets[subset], strict=False)
        with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
            model.likelihood = FixedNoiseGaussianLikelihood(noise / unit).eval()
        variance = covariance.diagonal().max() + jitter
        if not _close(
            self._own(points, prior=False),
            (mean, covariance),
            _POSTERIOR_TOL * (variance.sqrt() + residual.abs().max()),
            _POSTERIOR_TOL * variance,
        ):
            raise ValueError(
                "the model's own prediction is not the exact posterior of its mean_module, covar_module and "
                f"training data, so it cannot be converted; {_REMEDY}"
            )

    def _own(self, points: Tensor, prior: bool) -> Moments:
        with (
            settings.prior_mode(prior),
            settings.debug(False),
            settings.fast_computations(False, False, False),
            settings.fast_pred_var(False),
            settings.fast_pred_samples(False),
            settings.skip_posterior_variances(False),
        ):
            distribution = self.predict(points)
            return distribution.mean, distribution.covariance_matrix


def _with_points_between(x: Tensor) -> Tensor:
    """The points, and then one on the way from each to the next: by turns halfway, close by, and in between."""
    shares = x.new_tensor([0.5, 0.02, 0.29])[torch.arange(len(x), device=x.device) % 3]
    return torch.cat([x, torch.lerp(x, x.roll(-1, 0), shares[:, None])])


def _close(own: Moments, converted: Moments, *tolerances: Tensor) -> bool:
    # The second term allows for the rounding of a mean that is far from zero.
    return all(
        a.shape == b.shape and bool(((a - b).abs() <= tol + 1e3 * torch.finfo(b.dtype).eps * b.abs()).all())
        for a, b, tol in zip(own, converted, tolerances, strict=True)
    )
