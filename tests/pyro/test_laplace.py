"""`LaplaceGuide` against dense algebra."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import torch
from pyro.infer import Predictive, Trace_ELBO

import torchrf as rf
import torchrf.pyro
from tests.pyro.helpers import Hierarchical, assert_moments, dense_posterior, matern, small_field
from torchrf.pyro import LaplaceGuide, _curvature, models


def maximum(log_density, start):
    def loss(point):
        return -float(log_density(*torch.tensor(point, dtype=torch.float64)))

    return scipy.optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-3}).x


def draws_of(guide, count=4000):
    return Predictive(guide, num_samples=count, parallel=True)()


@pytest.mark.parametrize(("precision", "most_rank"), [(torch.float32, 1024), (torch.float64, 44)])
@pytest.mark.needs_float64
def test_is_exact_for_a_gaussian_likelihood(precision, most_rank, monkeypatch):
    """Also with an intercept, and where the low-rank part holds only some of what the data say."""
    monkeypatch.setattr(_curvature, "_MOST_RANK", most_rank)
    torch.set_default_dtype(precision)
    x = torch.rand(70)
    y = 300 + torch.sin(6 * x[:50]) + 0.03 * torch.randn(50)
    field = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.05), x[:, None], method="cholesky")

    def model():
        mean = pyro.sample("intercept", dist.Normal(200.0, 100.0)) + torchrf.pyro.sample("f", field)(x[:50])
        pyro.sample("y", dist.Normal(mean, 0.03).to_event(1), obs=y)

    guide = LaplaceGuide(model).fit()
    mean, std = dense_posterior(matern(x, x, 0.05) + 1e4, y - 200, 0.03**2)
    draws, centre = draws_of(guide, 2500), guide.median()
    assert guide.hyperparameters == {}
    assert ((centre["intercept"] + field.path(centre["f"]).values() - 200 - mean) / std).abs().max() < 0.02
    assert_moments(
        draws["intercept"][:, None] + field.path(draws["f"]).values(), 200 + mean, std, within=0.08
    )


@pytest.mark.needs_float64
def test_hyperparameters_maximise_the_marginal_posterior(dtype):
    torch.set_default_dtype(dtype)
    model = Hierarchical(noise=0.05, count=40)
    found, (logit, log_variance) = (
        LaplaceGuide(model).fit().hyperparameters,
        maximum(model.log_marginal, [0, 0]),
    )
    assert float(((found["lengthscale"] - 0.1) / 0.5).logit()) == pytest.approx(logit, abs=0.02)
    assert float(found["variance"].log()) == pytest.approx(log_variance, abs=0.02)


@pytest.mark.needs_float64
def test_a_noise_level_maximises_it_too():
    x = torch.rand(40)
    y, field = (
        torch.sin(9 * x) + 0.1 * torch.randn(40),
        rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.1), x[:, None]),
    )

    def log_marginal(log_scale):
        covariance = matern(x, x, 0.1) + (2 * log_scale).exp() * torch.eye(40)
        return (
            dist.MultivariateNormal(0 * y.double(), covariance).log_prob(y.double())
            - (2 * log_scale).exp() / 2
            + log_scale
        )

    found = LaplaceGuide(models.regression).fit(field, x, y).median()["noise_scale"]
    assert float(found.log()) == pytest.approx(maximum(log_marginal, [-2.0])[0], abs=0.02)


def test_an_intercept_joins_the_gaussian_and_a_factor_on_precise_values_does_not():
    x = torch.linspace(0, 1, 60)
    field = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.02), x[:, None], method="cholesky")
    truth = field.sample().values()
    counts = torch.poisson(truth.exp())

    def shifted():
        rate = (pyro.sample("a", dist.Normal(0.0, 2.0)) + torchrf.pyro.sample("f", field).values()).exp()
        pyro.sample("y", dist.Poisson(rate), obs=counts)

    def scaled():
        values = pyro.sample("a", dist.LogNormal(0.0, 1.0)) * torchrf.pyro.sample("f", field).values()
        pyro.sample("y", dist.Normal(values, 0.01), obs=truth)

    assert [list(LaplaceGuide(model).fit().hyperparameters) for model in (shifted, scaled)] == [[], ["a"]]


@pytest.mark.needs_float64
def test_poisson_counts_match_a_dense_laplace_approximation():
    x, kernel = torch.linspace(0, 1, 120), rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=0.05), 1.0)
    field = rf.RandomField(kernel, rf.Grid(120), method="fft", tol=1e-4, ranges={"lengthscale": (0.01, 0.2)})
    counts = torch.poisson(2 * field.sample().values().exp())

    def model():
        params = {
            "lengthscale": pyro.sample("lengthscale", dist.LogNormal(-3.0, 0.5)),
            "outputscale": pyro.sample("variance", dist.LogNormal(0.0, 1.0)),
        }
        rate = 2 * torchrf.pyro.sample("f", field, params).values().exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=counts)

    def dense(log_length, log_variance):
        prior, f = log_variance.exp() * matern(x, x, log_length.exp()), (counts / 2 + 0.2).log().double()
        for _ in range(6):
            rate = 2 * f.exp()
            factor = torch.eye(120) + rate[:, None] * prior
            weights = torch.linalg.solve(factor, rate * f + counts - rate)
            f = prior @ weights
        value = (counts * f - 2 * f.exp()).sum() - (weights @ f + factor.logdet()) / 2
        return (
            value - 2 * (log_length + 3) ** 2 - log_variance**2 / 2,
            f,
            (prior @ factor.inverse()).diag().sqrt(),
        )

    guide = LaplaceGuide(model).fit()
    found = [guide.hyperparameters[name].log().double() for name in ("lengthscale", "variance")]
    # Their posterior standard deviations are about 0.3.
    assert list(map(float, found)) == pytest.approx(maximum(lambda *at: dense(*at)[0], [-3.0, 0.1]), abs=0.03)
    params = {"lengthscale": found[0].exp(), "outputscale": found[1].exp()}
    assert_moments(field.path(draws_of(guide)["f"], params).values(), *dense(*found)[1:], within=0.07)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.needs_float64
def test_its_density_gives_the_evidence(vectorized):
    """For an exact guide every particle's ELBO is the log evidence."""
    x, y = torch.linspace(0, 1, 6), torch.randn(2, 6)
    field = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.3), x[:, None], method="cholesky")

    def model():
        with pyro.plate("groups", 2, dim=-2):
            level, f = pyro.sample("level", dist.LogNormal(0.0, 2.0)).log(), torchrf.pyro.sample("f", field)
            with pyro.plate("data", 6, dim=-1):
                pyro.sample("y", dist.Normal(level + f(x), 0.5), obs=y)

    covariance = matern(x, x, 0.3) + 4 + 0.25 * torch.eye(6)
    evidence = dist.MultivariateNormal(0 * x.double(), covariance).log_prob(y.double()).sum()
    elbo = Trace_ELBO(num_particles=3, vectorize_particles=vectorized, max_plate_nesting=2)
    assert -elbo.loss(model, LaplaceGuide(model).fit()) == pytest.approx(float(evidence), abs=0.02)


def test_feeds_predictive_and_paths_and_can_be_copied():
    field, x, new = small_field(), torch.rand(8), torch.rand(5)
    guide = LaplaceGuide(models.regression)
    with pytest.raises(RuntimeError, match="fit"):
        guide()
    with torch.inference_mode():
        guide.fit(field, x, y=x + torch.randn(8))
    for parallel in (False, True):
        draws = Predictive(models.regression, guide=guide, num_samples=3, parallel=parallel)(field, new)
        assert draws["y"].shape == (3, 5)
        assert torchrf.pyro.paths("f", models.regression, draws, field, new)(new).shape == (3, 5)
    assert copy.deepcopy(guide)()["f"].shape == (field.num_coefficients,)


class _Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient


def test_refuses_what_it_would_get_wrong():
    field, x = small_field(), torch.rand(8)

    def model():
        pyro.sample("y", dist.Normal(_Once.apply(torchrf.pyro.sample("f", field)(x)), 0.1), obs=x)

    def cut():
        scale = pyro.sample("scale", dist.HalfNormal(1.0)).item()
        pyro.sample("y", dist.Normal(torchrf.pyro.sample("f", field)(x), scale), obs=x)

    with pytest.raises(ValueError, match="'y' depends on site 'scale' but has no gradient"):
        LaplaceGuide(cut).fit()
    with pytest.raises(ValueError, match="second derivatives"):
        LaplaceGuide(model).fit()
    with pytest.raises(ValueError, match="site 'f' has another law"):
        LaplaceGuide(models.regression).fit(small_field(coefficients="laplace"), x, x)


def test_warns_where_there_is_no_maximum():
    def model():
        pyro.factor("slope", pyro.sample("a", dist.ImproperUniform(dist.constraints.real, (), ())))

    with pytest.warns(rf.AccuracyWarning, match="site 'a'"):
        LaplaceGuide(model).fit()
