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
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from scipy.spatial import KDTree
from torch import Tensor

from torchrf._core.devices import to_precise

Moments = tuple[Tensor, Tensor]

# The data in one block of the prior's comparison, and in the subset of the posterior's.
_BLOCK, _SUBSET = 128, 256
# The data at which a model of several parts is compared.
_PROBES = 24
# Shares of the prior's scale and of the posterior's. GPyTorch's own distances can be 1e-5 off.
_PRIOR_TOL, _POSTERIOR_TOL = 1e-4, 1e-3
# Noise added on both sides, as a share of the prior variance, so that rounding cannot part the two solves.
_JITTER = 1e-5

_REMEDY = "build its kernel and mean, and call condition(kernel, Observation(x, y, noise=...), mean=...)"


def check_agreement(
    model: Any, prior: Callable[[Tensor], Moments], x: Tensor, y: Tensor, unit: Tensor
) -> None:
    """Raise a ValueError if the model predicts otherwise than the conversion.

    Args:
        model: A private copy in float64 and evaluation mode. Its data are replaced.
        prior: The converted mean `(n,)` and covariance `(n, n)` at raw points.
        x: The raw training inputs.
        y: The raw outcomes.
        unit: The model's unit of variance, in the outcomes' units.
    """
    # In the order of a k-d tree's leaves, consecutive points are neighbours.
    order = torch.as_tensor(KDTree(x.cpu().numpy()).indices, device=x.device)
    not_the_prior = "model.forward is not mean_module(x) with covar_module(x)"
    try:
        if not all(_has_prior(model, prior, x[block]) for block in order.split(_BLOCK)):
            problem = f"{not_the_prior}: the model's own prior differs from theirs"
        elif not _adds_noise(model, model.likelihood.noise.expand(len(x))):
            problem = "model.likelihood does not add independent errors of variance likelihood.noise"
        elif not _has_posterior(model, prior, order[:: -(-len(order) // _SUBSET)], x, y, unit):
            problem = "the model's own prediction is not the exact posterior of its mean_module, covar_module and data"
        else:
            return
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"{not_the_prior}, or they do not run in float64 ({error}); {_REMEDY}") from error
    raise ValueError(f"{problem}, so the model cannot be converted; {_REMEDY}")


def check_prediction(
    model: Any, posterior: Any, x: Tensor, rows: Callable[[Tensor], Tensor], jitter: Tensor | float
) -> None:
    """Raise a ValueError if a model of several parts predicts otherwise than its conversion, at and between data.

    Args:
        model: A private copy in float64 and evaluation mode.
        x: Some raw inputs.
        rows: From the posterior's points to the model's.
        jitter: The most that the model adds to a variance.
    """
    points = _with_points_between(x[:: -(-len(x) // _PROBES)])
    mean, covariance = (
        to_precise(values) for values in (posterior.mean(points), posterior.covariance(points))
    )
    mean = mean.flatten(-2) if posterior.num_outputs else mean
    try:
        own = _prediction(model, rows(points), prior=False)
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"the model does not predict in float64 ({error}); {_REMEDY}") from error
    # Each output is held to its own scale.
    by_output = covariance.diagonal(0, -2, -1).unflatten(-1, (len(points), -1)).amax(-2).sqrt()
    variation = mean.unflatten(-1, (len(points), -1)).std(-2)
    spread, scale = by_output.tile(len(points)), (by_output + variation).tile(len(points))
    allowed = (
        _POSTERIOR_TOL * spread[..., None] * spread[..., None, :]
        + (jitter * torch.ones_like(scale)).diag_embed()
    )
    if own[1].dim() < covariance.dim():
        covariance, allowed = covariance.diagonal(0, -2, -1), allowed.diagonal(0, -2, -1)
    if not _close(own, (mean, covariance), _POSTERIOR_TOL * scale, allowed):
        raise ValueError(
            "the model's own prediction is not the posterior of its mean_module, covar_module and data, so the "
            f"model cannot be converted; {_REMEDY}"
        )


def _has_prior(model: Any, prior: Callable[[Tensor], Moments], x: Tensor) -> bool:
    points = _with_points_between(x)
    mean, covariance = prior(points)
    variance = covariance.diagonal().max()
    own = _prediction(model, points, prior=True)
    return _close(own, (mean, covariance), _PRIOR_TOL * variance.sqrt(), _PRIOR_TOL * variance)


def _adds_noise(model: Any, noise: Tensor) -> bool:
    latent = MultivariateNormal(torch.zeros_like(noise), DiagLinearOperator(noise))
    noisy = model.likelihood(latent, list(model.train_inputs))
    added = noisy.lazy_covariance_matrix @ torch.ones_like(noise) - noise
    return not bool(noisy.mean.any()) and torch.allclose(added, noise, rtol=_PRIOR_TOL, atol=0)


def _has_posterior(
    model: Any, prior: Callable[[Tensor], Moments], subset: Tensor, x: Tensor, y: Tensor, unit: Tensor
) -> bool:
    count, points = len(subset), _with_points_between(x[subset])
    mean, covariance = prior(points)
    jitter = _JITTER * covariance.diagonal().max()
    noise, residual = unit * model.likelihood.noise.expand(len(x))[subset] + jitter, y[subset] - mean[:count]
    gain = torch.linalg.solve(covariance[:count, :count] + noise.diag(), covariance[:count])
    mean, covariance = mean + residual @ gain, covariance - covariance[:, :count] @ gain

    model.set_train_data(model.train_inputs[0][subset], model.train_targets[subset], strict=False)
    with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
        model.likelihood = FixedNoiseGaussianLikelihood(noise / unit).eval()
    variance = covariance.diagonal().max() + jitter
    tolerances = _POSTERIOR_TOL * (variance.sqrt() + residual.abs().max()), _POSTERIOR_TOL * variance
    return _close(_prediction(model, points, prior=False), (mean, covariance), *tolerances)


def _prediction(model: Any, points: Tensor, prior: bool) -> Moments:
    with (
        settings.prior_mode(prior),
        settings.debug(False),
        settings.fast_computations(False, False, False),
        settings.fast_pred_var(False),
        settings.fast_pred_samples(False),
        settings.skip_posterior_variances(False),
    ):
        if is_botorch(model, "KroneckerMultiTaskGP"):
            return _kronecker_prediction(model, points)
        distribution = model.posterior(points).distribution if is_botorch(model, "Model") else model(points)
        mean, covariance = distribution.mean, distribution.covariance_matrix
    if not isinstance(distribution, MultitaskMultivariateNormal):
        return mean, covariance
    if not distribution._interleaved:
        order = torch.arange(covariance.shape[-1], device=mean.device).reshape(mean.shape[-1], -1).T.flatten()
        covariance = covariance[..., order, :][..., order]
    return mean.flatten(-2), covariance


def _kronecker_prediction(model: Any, points: Tensor) -> Moments:
    """Means and variances. Its `posterior` has no covariance, and variances that can be far off."""
    distribution = model(model.transform_inputs(points))
    moments = distribution.mean, distribution.variance
    mean, variance = (
        model.outcome_transform.untransform(*moments) if hasattr(model, "outcome_transform") else moments
    )
    return mean.flatten(-2), variance.flatten(-2)


def is_botorch(value: Any, name: str) -> bool:
    """`isinstance` for a class of BoTorch, which need not be installed."""
    return any(
        base.__name__ == name and base.__module__.startswith("botorch") for base in type(value).__mro__
    )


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
