"""`EllipticalSlice` against rejection sampling, a dense solve and quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

import torchrf as rf
import torchrf.pyro
from tests.pyro.helpers import Hierarchical, assert_moments, dense_posterior, matern, small_field
from torchrf.pyro import EllipticalSlice, models


def run(model, *args, draws, warmup=50, **options):
    mcmc = MCMC(EllipticalSlice(model), draws, warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def on_points(x):
    return rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.3), x[:, None], method="cholesky")


def test_a_thresholded_field_matches_rejection_sampling(double):
    field, signs = on_points(torch.linspace(0, 1, 4)), torch.tensor([1.0, -1.0, -1.0, 1.0])

    def model():
        agrees = torchrf.pyro.sample("f", field).values() * signs > 0
        pyro.factor("signs", torch.where(agrees, 0.0, -torch.inf))

    values, prior = (
        field.path(run(model, draws=1500).get_samples()["f"]).values(),
        field.sample((100_000,)).values(),
    )
    kept = prior[(prior * signs > 0).all(1)]
    assert (values * signs > 0).all()
    assert_moments(values, kept.mean(0), kept.std(0), within=0.2)


@pytest.mark.needs_float64
def test_a_simulator_in_numpy_matches_a_dense_solve():
    x, y = torch.tensor([0.2, 0.6]), torch.tensor([1.5])
    field = on_points(x)

    def model():
        simulated = np.asarray(torchrf.pyro.sample("f", field).values().cpu())[:1]
        pyro.sample("y", dist.Normal(torch.tensor(simulated), 1.0), obs=y)

    values = field.path(run(model, draws=300, warmup=5).get_samples()["f"]).values()
    assert_moments(values, *dense_posterior(matern(x, x, 0.3), y, 1.0), within=0.2)


@pytest.mark.slow
@pytest.mark.needs_float64
def test_hyperparameters_match_quadrature():
    model = Hierarchical(noise=0.8, count=6)
    model.assert_matches(run(model, draws=3000).get_samples(), within=0.12)


def test_other_sites_take_slice_steps():
    def model():
        pyro.sample("below", dist.Uniform(0.0, pyro.sample("top", dist.Gamma(4.0, 1e-3))))

    draws = run(model, draws=700, warmup=10).get_samples()
    assert_moments(draws["top"], 4e3, 2e3, within=0.15)
    assert_moments(draws["below"] / draws["top"], 0.5, 12**-0.5, within=0.15)


def test_finds_a_start_within_hard_constraints_or_takes_one():
    field, signs = on_points(torch.linspace(0, 9, 14)), torch.tensor([1.0, -1.0]).repeat(7)

    def model():
        pyro.factor(
            "signs", torch.where(torchrf.pyro.sample("f", field).values() * signs > 0, 0.0, -torch.inf)
        )

    start = run(model, draws=1, warmup=0).get_samples()["f"][0]
    assert (field.path(start).values() * signs > 0).all()
    run(model, draws=1, warmup=0, initial_params={"f": start})
    with pytest.raises(ValueError, match="site 'signs' is -inf"):
        run(model, draws=1, initial_params={"f": -start})


def test_refuses_other_laws():
    with pytest.raises(ValueError, match="site 'f' has another law"):
        run(models.regression, small_field(coefficients="uniform"), torch.rand(3), torch.rand(3), draws=1)
