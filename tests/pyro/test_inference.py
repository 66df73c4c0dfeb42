"""Inference gives the right answer. With `-s`, the tests print the figures that the manual quotes."""

import math

import arviz
import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from gpytorch.priors import LogNormalPrior, UniformPrior
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation, AutoNormal
from scipy import stats

import torchrf as rf
from tests.pyro.helpers import assert_chain_mean, run_batched, run_nuts, small_field
from torchrf.coefficients import NormalInverseGaussianNoise
from torchrf.pyro import models, paths, sample

X, Y = torch.tensor([0.1, 0.3, 0.45, 0.8]), torch.tensor([0.9, -0.4, 0.2, 1.5])
NEW, NOISE = torch.linspace(0, 1, 6), 0.25
NUTS = {"jit_compile": True, "max_tree_depth": 7}


def kriged(op=None):
    return rf.condition(rf.MaternKernel(lengthscale=0.4), rf.Observation(X, Y, op, noise=NOISE))


@pytest.mark.parametrize(
    ("method", "op"),
    [
        ("newton", None),
        pytest.param("fft", None, marks=pytest.mark.slow),
        pytest.param("convolution", rf.Average([-0.1, 0.1]), marks=pytest.mark.slow),
    ],
)
def test_nuts_recovers_the_kriging_mean_and_variance(method, op):
    field, exact = small_field(method=method), kriged(op)
    arguments = field, op, X, Y
    mcmc = run_nuts(models.inverse_problem, *arguments, noise=NOISE, draws=400, warmup=60, nuts=NUTS)
    values = paths("f", models.inverse_problem, mcmc.get_samples(), *arguments, noise=NOISE)(NEW)
    with torch.no_grad():
        assert_chain_mean(values, exact.mean(NEW))
        assert_chain_mean((values - exact.mean(NEW)).square(), exact.variance(NEW))


def test_svi_recovers_the_kriging_mean():
    field, guide, particles, steps = small_field(), AutoNormal(models.regression), 64, 100
    elbo = Trace_ELBO(num_particles=particles, vectorize_particles=True)
    svi, centres = SVI(models.regression, guide, pyro.optim.Adam({"lr": 0.05}), elbo), []
    for _ in range(100 + steps):
        svi.step(field, X, Y, noise=NOISE)
        centres.append(guide.median()["f"])
    found = field.path(torch.stack(centres[-steps:]).mean(0))(NEW)
    # The average of the last steps is as good as the mean of their particles, whose variance is at most 1.
    assert (found - kriged().mean(NEW)).abs().max() < 4 / math.sqrt(particles * steps)


def test_the_laplace_approximation_is_the_kriging_posterior(double):
    field, guide = small_field(tol=1e-5), AutoLaplaceApproximation(models.regression)
    Trace_ELBO().loss_and_grads(models.regression, guide, field, X, Y, noise=NOISE)
    covariance = guide.laplace_approximation(field, X, Y, noise=NOISE).get_posterior().covariance_matrix
    # The potential is quadratic, so one Newton step reaches the mode.
    mode, basis = guide.loc - covariance @ guide.loc.grad, field.path(torch.eye(len(covariance)))(NEW)
    torch.testing.assert_close(mode @ basis, kriged().mean(NEW), atol=1e-4, rtol=0, check_dtype=False)
    torch.testing.assert_close(
        basis.T @ covariance @ basis, kriged().covariance(NEW), atol=1e-4, rtol=0, check_dtype=False
    )


@pytest.mark.slow
def test_nuts_recovers_the_posterior_of_a_latent_gamma_shape():
    """f is one coefficient, so the joint posterior is a table."""
    field = rf.RandomField.from_basis(torch.ones_like, rf.Box(0, 1))

    def model():
        f = sample("f", field, coefficients=dist.Gamma(pyro.sample("shape", dist.Uniform(1.0, 6.0)), 1.0))
        pyro.sample("y", dist.Normal(f([0.5]), 0.3).to_event(1), obs=torch.tensor([-1.7]))

    draws = run_nuts(model, draws=1500, warmup=200, nuts=NUTS).get_samples()
    shape, z = torch.meshgrid(torch.linspace(1, 6, 500), torch.linspace(-2.5, 1, 2000), indexing="ij")
    prior = stats.gamma(shape.cpu(), -shape.sqrt().cpu(), shape.rsqrt().cpu()).pdf(z.cpu())
    weights = torch.as_tensor(prior) * dist.Normal(z, 0.3).log_prob(torch.tensor(-1.7)).exp()
    assert_chain_mean(draws["shape"], (weights * shape).sum() / weights.sum())
    assert_chain_mean(paths("f", model, draws)([0.5])[:, 0], (weights * z).sum() / weights.sum())


@pytest.mark.slow
def test_simulation_based_calibration_of_the_lengthscale():
    """Each member of the plate is one simulation, with data from GPyTorch's dense covariance."""
    simulations, kept, grid, noise = 200, 9, rf.Grid(12), 0.4
    truth = dist.Uniform(0.05, 0.5).sample((simulations,))
    dense = gpytorch.kernels.MaternKernel(1.5, batch_shape=truth.shape).initialize(
        lengthscale=truth[:, None, None]
    )
    covariance = dense(grid.points).to_dense().detach() + noise**2 * torch.eye(12)
    y = dist.MultivariateNormal(torch.zeros(12), covariance).sample()
    kernel = rf.MaternKernel(nu=1.5, lengthscale=0.2, lengthscale_prior=UniformPrior(0.05, 0.5))
    field = rf.RandomField(kernel, grid, method="fft")

    def model():
        with pyro.plate("simulations", simulations):
            pyro.sample("y", dist.Normal(sample("f", field).values(), noise).to_event(1), obs=y)

    draws = run_nuts(model, draws=20 * kept, warmup=150, nuts=NUTS).get_samples()["f_lengthscale"]
    ranks = (draws[::20] < truth).sum(0)
    assert stats.chisquare(ranks.bincount(minlength=kept + 1).cpu()).pvalue > 0.01
    # Draws from the prior would have uniform ranks too.
    assert stats.pearsonr(draws.mean(0).cpu(), truth.cpu(), alternative="greater").pvalue < 1e-6


def spikes(x):
    places, heights = torch.tensor([0.17, 0.52, 0.81]), torch.tensor([3.0, -2.5, 4.0])
    return torch.exp(-(((x[:, None] - places) / 0.02) ** 2)) @ heights


@pytest.mark.slow
def test_a_heavy_tailed_prior_predicts_spikes_better():
    x, held_out = torch.linspace(0, 1, 100), torch.rand(1000)
    y, errors = spikes(x) + 0.3 * torch.randn(100), {}
    for name, law in {"Gaussian": "normal", "heavy-tailed": NormalInverseGaussianNoise(3.0)}.items():
        base = rf.MaternKernel(lengthscale=0.03, lengthscale_prior=UniformPrior(0.01, 0.1))
        kernel = gpytorch.kernels.ScaleKernel(base, outputscale_prior=LogNormalPrior(0.0, 1.0))
        field = rf.RandomField(kernel, rf.Box(0, 1), coefficients=law, cell=0.01)
        draws = run_nuts(models.regression, field, x, y, noise=0.09, draws=200, warmup=200, nuts=NUTS)
        f = paths("f", models.regression, draws.get_samples(), field, x, noise=0.09)
        errors[name] = float((f(held_out).mean(0) - spikes(held_out)).square().mean().sqrt())
        print(f"{name} prior: held-out RMS error {errors[name]:.3f}")
    assert errors["heavy-tailed"] < 0.8 * errors["Gaussian"]


@pytest.mark.slow
def test_cox_process_on_the_finnish_pines(shared_data):
    pines = shared_data("finpines")[["x", "y"]].to_numpy()
    grid, counts = models.cell_counts(pines, rf.Box([-5, -8], [5, 2]), (20, 20))
    base = rf.MaternKernel(nu=1.5, lengthscale=1.0, lengthscale_prior=UniformPrior(0.3, 2.0))
    field = rf.RandomField(
        gpytorch.kernels.ScaleKernel(base, outputscale_prior=LogNormalPrior(0.0, 1.0)), grid
    )
    mcmc = run_batched(models.cox_process, field, counts, draws=200, warmup=150)
    by_chain = {name: value.cpu().numpy() for name, value in mcmc.get_samples(group_by_chain=True).items()}
    worst = max(float(value.max()) for value in arviz.rhat(by_chain).values())
    predicted = Predictive(models.cox_process, mcmc.get_samples(1000), parallel=True)(field)
    ends = torch.tensor([0.025, 0.975])
    expected = predicted["rate"].flatten(1).sum(1)
    low, high = expected.quantile(ends)
    print(f"largest R-hat {worst:.3f}; expected count {expected.mean():.0f}, 95% in {low:.0f} to {high:.0f}")
    assert worst < 1.05 and low < counts.sum() == 126 < high
    # The saplings cluster, which the model has to reproduce: an even intensity leaves fewer cells empty.
    low, high = (predicted["counts"] == 0).flatten(1).sum(1).float().quantile(ends)
    assert low <= (counts == 0).sum() <= high
