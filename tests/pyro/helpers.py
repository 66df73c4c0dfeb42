"""Small fields, short chains and Monte Carlo errors."""

import gpytorch
import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from pyro.ops.stats import effective_sample_size

import torchrf as rf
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
