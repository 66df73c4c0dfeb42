import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from scipy import special, stats

import torchrf as rf
from tests.pyro.helpers import (
    assert_chain_mean,
    field_with_a_prior,
    log_density,
    potential_of,
    run_nuts,
)
from torchrf.pyro import models, paths

X, Y = np.array([0.2, 0.4, 0.7]), np.array([0.5, -1.0, 2.0])
COUNTS = np.array([[0, 3, 1], [2, 0, 7]])
Z = [0.3, -1.2]


def lines(domain=None):
    """f(x) = z₀ + z₁ x², so that every likelihood can be written out by hand."""
    return rf.RandomField.from_basis(
        lambda x: torch.stack([x[:, 0] ** 0, x[:, 0] ** 2], 1), domain or rf.Box(0, 1)
    )


def likelihood(model, *args, site="y", latent=None, **kwargs):
    values = {name: torch.tensor(value) for name, value in {"f": Z, **(latent or {})}.items()}
    return log_density(model, values, *args, site=site, **kwargs).cpu().numpy()


def curve(x):
    return Z[0] + Z[1] * x**2


@pytest.mark.parametrize(
    ("options", "noise"),
    [
        ({}, stats.norm(scale=0.7)),
        ({"noise": 0.04}, stats.norm(scale=0.2)),
        ({"noise": [0.04, 1.0, 9.0]}, stats.norm(scale=[0.2, 1.0, 3.0])),
        ({"noise": 0.04, "df": 3}, stats.t(3, scale=0.2)),
    ],
    ids=["latent", "fixed", "per point", "student"],
)
def test_regression_likelihood(double, options, noise):
    found = likelihood(models.regression, lines(), X, Y, latent={"noise_scale": 0.7}, **options)
    np.testing.assert_allclose(found, noise.logpdf(Y - curve(X)))


@pytest.mark.parametrize(
    ("op", "seen"),
    [(rf.Partial((1,)), 2 * Z[1] * X), (rf.Average([-0.1, 0.1]), curve(X) + 0.01 * Z[1])],
    ids=["slope", "average"],
)
def test_inverse_problem_likelihood(double, op, seen):
    found = likelihood(models.inverse_problem, lines(), op, X, Y, noise=0.25)
    np.testing.assert_allclose(found, stats.norm(seen, 0.5).logpdf(Y))


def test_classification_likelihood(double):
    found = likelihood(models.classification, lines(), X, Y > 0)
    np.testing.assert_allclose(found, stats.bernoulli(special.expit(curve(X))).logpmf(Y > 0))


def test_cox_likelihood(double):
    field, latent = lines(rf.Grid((2, 3))), {"expected_count": 11.0}
    found = likelihood(models.cox_process, field, COUNTS, site="counts", latent=latent)
    intensity = np.exp(curve(np.array([[0.0] * 3, [1.0] * 3])))
    assert found == pytest.approx(stats.poisson(11 * intensity / intensity.sum()).logpmf(COUNTS).sum())


def test_interval_likelihood(double):
    gaps = np.array([0.1, -0.48, 0.7])
    found = likelihood(models.interval_data, lines(), X, curve(X) + gaps, 0.5, softness=0.1, site="inside")
    blur = stats.norm(np.abs(gaps), 0.05)
    np.testing.assert_allclose(found, np.log(blur.cdf(0.5) - blur.cdf(-0.5)), atol=1e-12)


def test_intervals_pull_from_far_away():
    start, potential = potential_of(models.interval_data, lines(), [0.0], [0.0], 0.01)
    gradients, _ = potential(start | {"f": torch.tensor([3.0, 0.0])})
    assert float(gradients["f"][0]) == pytest.approx(2.99 / 0.0005**2, rel=1e-3)


@pytest.mark.slow
def test_interval_data_give_the_truncated_normal():
    field, nuts = lines(), {"jit_compile": True, "max_tree_depth": 6}
    mcmc = run_nuts(models.interval_data, field, [0.0], [1.0], 0.5, draws=1000, warmup=200, nuts=nuts)
    values = paths("f", models.interval_data, mcmc.get_samples(), field, [0.0], [1.0], 0.5)([0.0])[:, 0]
    exact = stats.truncnorm(0.5, 1.5)
    assert_chain_mean(values, exact.mean())
    assert_chain_mean(values.square(), exact.moment(2))
    assert (values - 1).abs().max() < 0.5 + 4 * 0.025


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (models.regression, (X, Y)),
        (models.inverse_problem, (rf.Average([-0.1, 0.1]), X, Y)),
        (models.classification, (X, Y > 0)),
        (models.cox_process, (COUNTS[0],)),
        (models.interval_data, (X, Y, 0.5)),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_each_model_runs_under_nuts_particles_and_predictive(model, data):
    kernel = rf.MaternKernel(lengthscale=0.4, lengthscale_prior=gpytorch.priors.UniformPrior(0.3, 0.5))
    field = rf.RandomField(kernel, rf.Grid(3)) if model is models.cox_process else field_with_a_prior()
    guide, many = AutoDelta(model), Trace_ELBO(num_particles=3, vectorize_particles=True)
    one = Trace_ELBO().loss(model, guide, field, *data)
    assert many.loss(model, guide, field, *data) == pytest.approx(one, rel=1e-5)
    draws = run_nuts(model, field, *data, nuts={"jit_compile": True}).get_samples()
    assert draws["f_lengthscale"].shape == (5,)
    if model is not models.interval_data:
        predicted = Predictive(model, draws, parallel=True)(field, *data[:-1])
        assert predicted["counts" if model is models.cox_process else "y"].shape == (5, 3)


@given(st.integers(2, 5), st.integers(2, 5), st.integers(0, 40))
def test_cell_counts_are_numpys_histogram(rows, columns, count):
    points = np.random.default_rng(count).uniform([-5, 1], [5, 2], (count, 2))
    grid, counts = models.cell_counts(points, rf.Box([-5, 1], [5, 2]), (rows, columns))
    expected, *edges = np.histogram2d(*points.T, (rows, columns), [(-5, 5), (1, 2)])
    np.testing.assert_array_equal(counts.cpu(), expected)
    centres = np.stack(np.meshgrid(*[(edge[1:] + edge[:-1]) / 2 for edge in edges], indexing="ij"), -1)
    np.testing.assert_allclose(grid.points.cpu(), centres.reshape(-1, 2), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: models.regression(lines(), X, Y[:2]), ValueError, "y must have shape"),
        (lambda: models.regression(lines(), X, Y * np.nan), ValueError, "y must be finite"),
        (lambda: models.regression(lines(), X, Y, noise=0.0), ValueError, "noise"),
        (lambda: models.regression(lines(), X, Y, df=-1), ValueError, "df"),
        (lambda: models.inverse_problem(lines(), rf.Gradient(), X, Y), ValueError, "one number per point"),
        (
            lambda: models.interval_data(lines(), X, Y, 1, op=rf.Gradient()),
            ValueError,
            "one number per point",
        ),
        (lambda: models.classification(lines(), X, [-1, 1, 1]), ValueError, "0 and 1"),
        (lambda: models.cox_process(lines(), COUNTS), TypeError, "Grid"),
        (lambda: models.cox_process(lines(rf.Grid((3, 2))), COUNTS), ValueError, "counts must have shape"),
        (lambda: models.cox_process(lines(rf.Grid((2, 3))), COUNTS / 2), ValueError, "whole numbers"),
        (lambda: models.interval_data(lines(), X, Y, -0.1), ValueError, "delta"),
        (lambda: models.cell_counts([2.0], rf.Box(0, 1), (4,)), ValueError, "window"),
        (lambda: models.cell_counts([0.5], rf.Box(0, 1), (4, 4)), ValueError, "shape"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
