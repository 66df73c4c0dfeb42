"""Small fields, short chains and Monte Carlo errors."""

import math

import gpytorch
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from pyro.ops.stats import effective_sample_size

import torchrf as rf
import torchrf.pyro
from tests.jobs import planned_once


def small_field(kernel=None, **options):
    return rf.RandomField(
        kernel or rf.MaternKernel(lengthscale=0.4), rf.Box(0, 1), **{"method": "newton"} | options
    )


@planned_once
def field_with_a_prior(scaled=False):
    kernel = rf.MaternKernel(lengthscale=0.4, lengthscale_prior=gpytorch.priors.UniformPrior(0.3, 0.5))
    return small_field(rf.scaled(kernel, 1.0) if scaled else kernel)


def run_nuts(model, *args, draws=5, warmup=5, chains=1, nuts=None, **kwargs):
    options = {"max_tree_depth": 3, "ignore_jit_warnings": True} | (nuts or {})
    mcmc = MCMC(NUTS(model, **options), draws, warmup, num_chains=chains, disable_progbar=True)
    mcmc.run(*args, **kwargs)
    return mcmc


def potential_of(model, *args, jit=False):
    """A starting point, and the function that gives NUTS its gradients and its potential."""
    start, potential, *_ = initialize_model(model, args, jit_compile=jit, skip_jit_warnings=True)

    def evaluate(point):
        with pyro.validation_enabled(False):
            return potential_grad(potential, {name: value.clone() for name, value in point.items()})

    return start, evaluate


def assert_compiles(model, *args):
    """The traced potential is the eager one, also once the tracer's optimiser has taken over."""
    (start, eager), (_, compiled) = (potential_of(model, *args, jit=jit) for jit in (False, True))
    for shift in (0.0, 0.1, 0.2, 0.3):
        point = {name: value + shift for name, value in start.items()}
        torch.testing.assert_close(compiled(point), eager(point), rtol=1e-4, atol=1e-4)


def log_density(model, values, *args, site, **kwargs):
    """One site's log-density, with the latent sites at given values."""
    trace = poutine.trace(poutine.condition(model, values)).get_trace(*args, **kwargs)
    trace.compute_log_prob()
    return trace.nodes[site]["log_prob"].detach()


def assert_chain_mean(values, expected, sigmas=4.0):
    """The mean of one chain `(draws, ...)` is the expected one, within its own Monte Carlo error."""
    effective = effective_sample_size(values[None]).clamp(max=len(values))
    assert effective.min() > 20
    error = values.std(0) / effective.sqrt()
    assert ((values.mean(0) - torch.as_tensor(expected)).abs() <= sigmas * error).all()


def matern(a, b, lengthscale):
    """Matérn 3/2 between points on a line, in float64."""
    r = (a[:, None] - b).double().abs() * (3**0.5 / lengthscale)
    return (1 + r) * (-r).exp()


def dense_posterior(prior, y, noise):
    """The mean and standard deviation at all points of a prior covariance, given data at the first ones."""
    n = len(y)
    weights = torch.linalg.solve(prior[:n, :n] + noise * torch.eye(n, dtype=prior.dtype), prior[:n])
    return y.double() @ weights, (prior - prior[:, :n] @ weights).diag().sqrt()


class Hierarchical:
    """A regression with latent lengthscale and variance, and their posterior on a grid by quadrature."""

    def __init__(self, noise=0.4, count=10):
        self.x, self.noise = torch.linspace(0, 1, count), noise
        self.y = torch.sin(7 * self.x) + noise * torch.randn(count)
        kernel = rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=0.3), 1.0)
        ranges = {"lengthscale": (0.1, 0.6)}
        self.field = rf.RandomField(kernel, self.x[:, None], method="cholesky", ranges=ranges)

    def __call__(self):
        lengthscale = pyro.sample("lengthscale", dist.Uniform(0.1, 0.6))
        variance = pyro.sample("variance", dist.LogNormal(0.0, 0.5))
        f = torchrf.pyro.sample("f", self.field, {"lengthscale": lengthscale, "outputscale": variance})
        pyro.sample("y", dist.Normal(f.values(), self.noise).to_event(1), obs=self.y)

    def log_marginal(self, logit, log_variance):
        """The log-density of the unconstrained hyperparameters and the data."""
        share, identity = logit.sigmoid(), torch.eye(len(self.x), dtype=torch.float64)
        shape = matern(self.x, self.x, (0.1 + 0.5 * share)[..., None, None])
        covariance = log_variance.exp()[..., None, None] * shape + self.noise**2 * identity
        data = torch.distributions.MultivariateNormal(0 * self.y.double(), covariance).log_prob(
            self.y.double()
        )
        return (
            data + (share * (1 - share)).log() - 2 * log_variance**2 - math.log(0.5 * math.sqrt(2 * math.pi))
        )

    def assert_matches(self, draws, within):
        """Means within this many standard deviations, and standard deviations within this share."""
        axes = (torch.linspace(-end, end, 50, dtype=torch.float64) for end in (9, 2.5))
        logit, log_variance = (axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
        weights = self.log_marginal(logit, log_variance).softmax(0)
        for found, values in (
            (draws["lengthscale"], 0.1 + 0.5 * logit.sigmoid()),
            (draws["variance"].log(), log_variance),
        ):
            mean = weights @ values
            assert_moments(found, mean, (weights @ (values - mean) ** 2).sqrt(), within)


def assert_moments(draws, mean, std, within):
    """The draws' means are within this many standard deviations, and their standard deviations within this share."""
    assert ((draws.mean(0) - mean) / std).abs().max() < within
    assert (draws.std(0) / std - 1).abs().max() < within


def run_batched(model, *args, draws=100, warmup=50, **options):
    mcmc = torchrf.pyro.BatchedMCMC(model, draws, warmup, **{"disable_progbar": True} | options)
    mcmc.run(*args)
    return mcmc
