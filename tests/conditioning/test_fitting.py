import gpytorch
import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import torchrf as rf
from tests.conditioning.reference import assert_near, matern32


def noisy_data(count=60):
    generator = np.random.default_rng(0)
    x = generator.random((count, 2))
    return x, generator.multivariate_normal(np.zeros(count), matern32(x, x) + 0.05 * np.eye(count))


@pytest.mark.parametrize(
    ("length", "height", "origin"), [(1.0, 1.0, 0.0), (2e4, 300.0, 5.7e6), (1e-3, 1e-3, 0.0)]
)
def test_reaches_the_optimum_of_scikit_learn_in_any_units(length, height, origin, dtype):
    torch.set_default_dtype(dtype)
    x, y = noisy_data()
    peer = GaussianProcessRegressor(1.0 * sk.Matern(0.3, nu=1.5) + sk.WhiteKernel(0.1)).fit(x, y)
    kernel, data = rf.scaled(rf.MaternKernel(nu=1.5), 1.0), rf.Observation(origin + length * x, height * y)
    post = rf.fit(kernel, data)
    found = [
        kernel.outputscale / height**2,
        kernel.base_kernel.lengthscale / length,
        post.observations[0].noise / height**2,
    ]
    assert_near([np.log(value.item()) for value in found], peer.kernel_.theta, 0.01)
    assert_near(post.log_likelihood() + len(y) * np.log(height), peer.log_marginal_likelihood_value_, 1e-4)
    assert data.noise == 0
    assert all(parameter.grad is None for parameter in kernel.parameters())


def test_reml_agrees_with_the_thin_plate_regressor(double):
    x, y = noisy_data()
    kernel = rf.scaled(rf.PolyharmonicKernel(2), 1.0)
    post, model = rf.fit(kernel, rf.Observation(x, y)), rf.ThinPlateRegressor("reml").fit(x, y)
    assert kernel.outputscale.item() == pytest.approx(model.amplitude_, rel=1e-3)
    assert post.observations[0].noise.item() == pytest.approx(model.noise_, rel=1e-3)


def test_respects_what_is_fixed_constrained_or_has_a_prior(double):
    x, y = noisy_data(30)
    base = gpytorch.kernels.MaternKernel(lengthscale_constraint=gpytorch.constraints.Interval(1.0, 2.0))
    kernel = gpytorch.kernels.ScaleKernel(base, outputscale_prior=gpytorch.priors.NormalPrior(7.0, 1e-3))
    mean = gpytorch.means.LinearMean(2)
    weights = mean.weights.requires_grad_(False).zero_().clone()
    post = rf.fit(kernel, rf.Observation(x, y + 40, noise=0.3), mean=mean, learn_noise=False)
    assert 1 <= base.lengthscale.item() <= 2
    assert kernel.outputscale.item() == pytest.approx(7, abs=0.01)
    assert mean.bias.item() == pytest.approx(40, abs=5)
    assert torch.equal(mean.weights, weights)
    assert post.observations[0].noise == 0.3


def test_reports_an_early_stop_and_refuses_bad_input(double):
    kernel, data = rf.scaled(rf.MaternKernel(), 1.0), rf.Observation(*noisy_data(20))
    before = [parameter.clone() for parameter in kernel.parameters()]
    with pytest.raises(TypeError, match="learn_noise"):
        rf.fit(kernel, data, learn_noise=[True, False])
    with pytest.raises(ValueError, match="rows 0 and 1"):
        rf.fit(kernel, rf.Observation([0.0, 0.0, 1.0], [1.0, 2.0, 3.0]), learn_noise=False)
    assert all(map(torch.equal, kernel.parameters(), before))
    with pytest.warns(rf.AccuracyWarning, match="max_iterations"):
        rf.fit(kernel, data, max_iterations=1)
