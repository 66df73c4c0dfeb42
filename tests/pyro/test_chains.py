import math
import warnings

import arviz
import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchrf as rf
from tests.jobs import planned_once
from tests.pyro.helpers import assert_compiles, potential_of, run_nuts, small_field
from torchrf.field.random_field import path_map
from torchrf.pyro import models, paths, sample

X, Y = torch.linspace(0, 1, 6), torch.tensor([0.1, 0.8, 0.9, 0.0, -0.7, -0.2])
JIT = pytest.mark.parametrize("jit", [False, True], ids=["eager", "jit"])
shared_field = planned_once(small_field)


def with_latent_lengthscale(field):
    f = sample("f", field, {"lengthscale": pyro.sample("ell", dist.LogNormal(math.log(0.4), 0.01))})
    pyro.sample("y", dist.Normal(f(X), 0.5).to_event(1), obs=Y)


def started(field, jit):
    """The potential, set up inside the range, as a function of ln ℓ and z."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.AccuracyWarning)
        start, potential = potential_of(with_latent_lengthscale, field, jit=jit)
    path_map(field).cache.warned_outside_ranges = False
    potential(start | {"ell": torch.tensor(0.4).log()})
    return lambda log, z=0.5: potential({"ell": torch.tensor(log), "f": torch.full_like(start["f"], z)})


@JIT
@pytest.mark.parametrize("ranges", [{"lengthscale": (0.3, 0.5)}, None], ids=["ranges", "none"])
def test_leaving_the_range_is_reported_once(ranges, jit):
    field = small_field(ranges=ranges)
    potential, size = started(field, jit), field.num_coefficients
    with pytest.warns(rf.AccuracyWarning, match="ranges=") as caught:
        values = [potential(log)[1] for log in (-3.0, -4.0, 1.0, -5.0)]
    assert sum(issubclass(item.category, rf.AccuracyWarning) for item in caught) == 1
    assert torch.stack(values).isfinite().all() and field.num_coefficients == size


@JIT
@pytest.mark.parametrize("method", ["newton", "fft", "karhunen_loeve", "convolution"])
@pytest.mark.filterwarnings("ignore::torchrf.errors.AccuracyWarning")
def test_a_diverging_trajectory_is_turned_down_without_an_error(method, jit):
    potential = started(shared_field(method=method, tol=1e-2, ranges={"lengthscale": (0.3, 0.5)}), jit)
    usual = potential(math.log(0.4))[1]
    for log, z in [(-200.0, 0.5), (200.0, 0.5), (-80.0, 0.5), (80.0, 0.5), (math.nan, 0.5), (-1.0, math.inf)]:
        assert not potential(log, z)[1] < usual + 1000


def test_a_fixed_kernels_basis_is_made_once_and_stays_trainable(monkeypatch):
    field, calls = small_field(), []
    start, potential = potential_of(models.regression, field, X, Y)
    potential(start)
    monkeypatch.setattr(field.expansion, "basis", calls.append)
    potential(start)
    assert not calls and field.kernel.raw_lengthscale.requires_grad


@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize("lengthscale", [0.05, 0.083, 0.2])
def test_one_plan_keeps_tol_over_the_range(nu, lengthscale):
    grid, kernel = rf.Grid((8, 7)), rf.scaled(rf.MaternKernel(nu=nu, lengthscale=0.1), 1.0)
    field = rf.RandomField(kernel, grid, method="fft", ranges={"lengthscale": (0.05, 0.2)})
    every = pyro.condition(sample, {"f": torch.eye(field.num_coefficients)})
    values = every("f", field, {"lengthscale": lengthscale, "outputscale": 3.0}).values().flatten(1)
    reference = gpytorch.kernels.MaternKernel(nu).initialize(lengthscale=lengthscale)
    assert (values.T @ values / 3 - reference(grid.points).to_dense()).abs().max() < 1e-3


@pytest.mark.parametrize("kind", ["plain", "mean", "opaque"])
def test_compiled_and_eager_potentials_agree_for_a_fixed_kernel(kind):
    kernel = gpytorch.kernels.PolynomialKernel(2) if kind == "opaque" else None
    field = small_field(kernel, mean=gpytorch.means.LinearMean(1) if kind == "mean" else None)
    assert_compiles(models.regression, field, X, Y)


def test_a_posterior_with_a_mean_module_compiles():
    data, mean = rf.Observation([0.3], [1.0]), gpytorch.means.LinearMean(1)
    field = rf.condition(rf.MaternKernel(lengthscale=0.4), data, mean=mean).field(rf.Box(0, 1))
    assert_compiles(models.regression, field, X, Y)


@pytest.mark.parametrize("op", [rf.Average([-0.1, 0.0, 0.1]), rf.Partial((1,))], ids=["average", "slope"])
def test_operators_compile(op):
    assert_compiles(models.inverse_problem, small_field(derivatives=1), op, X[1:-1], Y[1:-1])


@pytest.mark.filterwarnings("ignore:num_chains")
def test_several_chains_load_into_arviz_and_become_paths():
    field = small_field(
        rf.MaternKernel(lengthscale=0.4, lengthscale_prior=gpytorch.priors.UniformPrior(0.3, 0.5))
    )
    mcmc = run_nuts(models.regression, field, X, Y, chains=2, nuts={"jit_compile": True})
    data, draws = arviz.from_pyro(mcmc), mcmc.get_samples(group_by_chain=True)
    assert data.posterior["f"].shape == (2, 5, field.num_coefficients)
    values = paths("f", models.regression, draws, field, X)(X)
    expected = dist.Normal(values, draws["noise_scale"][..., None]).log_prob(Y)
    torch.testing.assert_close(
        torch.as_tensor(data.log_likelihood["y"].values), expected, rtol=1e-3, atol=1e-3
    )
