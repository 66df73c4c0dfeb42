import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import torchrf as rf
from tests.conditioning.reference import array, assert_near, matern32


def noisy_data(count=60):
    generator = np.random.default_rng(0)
    x = generator.random((count, 2))
    return x, generator.multivariate_normal(np.zeros(count), matern32(x, x) + 0.05 * np.eye(count))


@pytest.fixture(scope="module")
def peer():
    return GaussianProcessRegressor(1.0 * sk.Matern(0.3, nu=1.5) + sk.WhiteKernel(0.1)).fit(*noisy_data())


@pytest.mark.parametrize(
    ("length", "height", "origin"), [(1.0, 1.0, 0.0), (2e4, 300.0, 5.7e6), (1e-3, 1e-3, 0.0)]
)
def test_reaches_the_optimum_of_scikit_learn_in_any_units(length, height, origin, dtype, peer):
    torch.set_default_dtype(dtype)
    x, y = noisy_data()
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
    with pytest.warns(rf.AccuracyWarning, match="lengthscale is on the lower bound of its constraint"):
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


def scaled(kernel):
    return rf.scaled(kernel, 1.0)


def surface(count=40):
    generator = np.random.default_rng(1)
    x = generator.random((count, 2))
    y = np.sin(5 * x[:, 0] + 2 * x[:, 1]) + 2 * x[:, 0] + 0.15 * generator.standard_normal(count)
    return x, y, generator.random((20, 2))


def series(count=50):
    generator = np.random.default_rng(1)
    x = generator.random((count, 1))
    phase = 2 * np.pi * x[:, 0] / 0.17
    y = np.sin(phase) + 0.5 * np.cos(2 * phase) + 0.15 * generator.standard_normal(count)
    return x, y, generator.random((20, 1))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


MODELS = {
    "ard": (surface, lambda: scaled(gk.RBFKernel(ard_num_dims=2))),
    "anisotropic": (surface, lambda: scaled(rf.AnisotropicKernel(rf.MaternKernel(), torch.eye(2)))),
    "polyharmonic": (surface, lambda: scaled(rf.PolyharmonicKernel(2))),
    "periodic": (series, lambda: scaled(gk.PeriodicKernel())),
    "rational": (surface, lambda: scaled(gk.RQKernel())),
    "wendland": (surface, lambda: scaled(rf.WendlandKernel(1, 3))),
    "linear": (surface, lambda: scaled(gk.MaternKernel()) + gk.LinearKernel()),
    "polynomial": (surface, lambda: scaled(gk.PolynomialKernel(3))),
    "product": (surface, lambda: scaled(rf.MaternKernel(active_dims=[0]) * gk.RBFKernel(active_dims=[1]))),
    "convolution": (surface, lambda: rf.ConvolutionKernel(scaled(gk.RBFKernel()))),
    "spectral mixture": (series, lambda: gk.SpectralMixtureKernel(2)),
}


@pytest.mark.parametrize("name", [*list(MODELS)[:4], *map(slow, list(MODELS)[4:])])
def test_predictions_do_not_depend_on_the_units(name):
    data, kernel = MODELS[name]
    x, y, targets = data()
    found = []
    for length, height in [(3e4, 1e5), (1e-4, 1e-6)]:
        origin = 0 if name in ("linear", "polynomial") else 200 * length
        post = rf.fit(kernel(), rf.Observation(origin + length * x, height * y))
        found.append(array(post.mean(origin + length * targets)) / height)
        assert 0.05 < post.observations[0].noise.sqrt() / height < 0.5
    assert_near(*found, 1e-3)


def test_slopes_and_a_linear_mean_in_any_units(double):
    x, y, targets = surface()
    slopes = 5 * np.cos(5 * x[:12, 0] + 2 * x[:12, 1]) + 2 + np.random.default_rng(2).standard_normal(12)
    found = []
    for length, height, origin, level in [(1.0, 1.0, 0.0, 0.0), (1e3, 1e-4, 5e6, 7.0)]:
        points = origin + length * x
        post = rf.fit(
            scaled(rf.MaternKernel()),
            rf.Observation(points, level + height * y),
            rf.Observation(points[:12], height / length * slopes, op=rf.Partial((1, 0))),
            mean=gpytorch.means.LinearMean(2),
        )
        found.append((array(post.mean(origin + length * targets)) - level) / height)
    assert_near(*found, 1e-3)


def two_scales(count):
    generator = np.random.default_rng(3)
    x = generator.random((count, 1))
    covariance = 0.2 * sk.Matern(0.02, nu=1.5)(x) + 4 * sk.Matern(0.5, nu=2.5)(x) + 0.01 * np.eye(count)
    return x, np.linalg.cholesky(covariance) @ generator.standard_normal(count)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("count", "variances"), [(80, (1e-8, 1e4)), slow(80, (1e6, 1e-6)), slow(450, (1, 1))]
)
def test_a_sum_reaches_the_best_of_many_restarts_from_any_start(count, variances):
    x, y = two_scales(count)
    model = 0.2 * sk.Matern(0.02, nu=1.5) + 4.0 * sk.Matern(0.5, nu=2.5) + sk.WhiteKernel(0.01)
    peer = GaussianProcessRegressor(model, n_restarts_optimizer=10 * (count < 100), random_state=0).fit(x, y)
    kernel = rf.scaled(rf.MaternKernel(1.5), variances[0]) + rf.scaled(rf.MaternKernel(2.5), variances[1])
    assert rf.fit(kernel, rf.Observation(x, y)).log_likelihood() > peer.log_marginal_likelihood_value_ - 1e-3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("name", "column"), [("meuse", "zinc"), ("sic97", "rainfall")])
def test_field_data_in_their_own_units(shared_data, name, column):
    table = shared_data(name)
    table = table[table.train == 1] if "train" in table else table
    x, y = table[["x", "y"]].to_numpy(float), table[column].to_numpy(float)
    y = y - y.mean()
    model = 1.0 * sk.Matern(1.0, nu=1.5) + sk.WhiteKernel(0.1, (1e-10, 10))
    peer = GaussianProcessRegressor(model, normalize_y=True, n_restarts_optimizer=5, random_state=0)
    peer.fit((x - x.mean(0)) / x.std(0).max(), y)
    post = rf.fit(scaled(rf.MaternKernel(1.5)), rf.Observation(x, y))
    found = post.log_likelihood().item() + len(y) * np.log(y.std())
    assert found == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-2)


def test_a_large_constant_in_the_kernel_does_not_hide_its_variance(double):
    x, y, _ = surface()
    data = rf.Observation(x, 100 * y)
    limit = rf.fit(scaled(rf.PolyharmonicKernel(2)), data).observations[0].noise.item()
    assert 0.5 < rf.fit(scaled(rf.ThinPlateKernel()), data).observations[0].noise.item() / limit < 2


def test_a_batch_of_kernels_fits_each_data_set():
    x, y, _ = surface()
    batch = torch.Size([2])
    kernel = gk.ScaleKernel(gk.MaternKernel(batch_shape=batch), batch_shape=batch)
    rf.fit(kernel, rf.Observation(x, [y, 3 * y**2], noise=0.02), learn_noise=False)
    alone = scaled(gk.MaternKernel())
    rf.fit(alone, rf.Observation(x, y, noise=0.02), learn_noise=False)
    assert kernel.outputscale[0].item() == pytest.approx(alone.outputscale.item(), rel=0.01)


@pytest.mark.parametrize("height", [100.0, 0.01])
def test_says_that_a_scale_is_missing(height):
    x, y, _ = surface()
    with pytest.warns(rf.AccuracyWarning, match=r"no scale.*scaled\(kernel"):
        rf.fit(rf.MaternKernel(), rf.Observation(x, height * y))


def test_an_answer_at_the_end_of_a_plateau_is_no_cause_to_warn():
    x, y, _ = surface()
    rf.fit(rf.MaternKernel(), rf.Observation(x, y))
    kernel = scaled(rf.MaternKernel(0.5, [1.0, 1.0]))
    post = rf.fit(kernel, rf.Observation(x, np.sin(9 * x[:, 0])))
    assert kernel.base_kernel.lengthscale[0, 1] > 100
    assert post.observations[0].noise < 1e-4


def test_says_that_the_data_are_exact_or_all_noise():
    x = np.linspace(0, 1, 20)
    with pytest.warns(rf.AccuracyWarning, match="noise of observation 0 is on its lower bound"):
        post = rf.fit(scaled(gk.RBFKernel()), rf.Observation(x, np.sin(4 * x)))
    assert_near(post.mean([0.33]), [np.sin(1.32)], 1e-4)
    with pytest.warns(rf.AccuracyWarning, match="all the data for noise"):
        rf.fit(scaled(rf.MaternKernel()), rf.Observation(x, (-1.0) ** np.arange(20)))


def test_says_that_float32_cannot_hold_the_result():
    x, y, _ = surface()
    with pytest.warns(rf.AccuracyWarning, match="double"):
        rf.fit(
            scaled(rf.MaternKernel()), rf.Observation(x, y + 1e10 + 300), mean=gpytorch.means.ConstantMean()
        )


def test_rows_entered_twice_count_once_and_replicates_count_fully():
    x, y, _ = surface()

    def noise(*observations):
        return rf.fit(scaled(rf.MaternKernel()), *observations).observations[0].noise.item()

    once, twice = rf.Observation(x, y), np.r_[x, x]
    assert noise(rf.Observation(twice, np.r_[y, y])) == pytest.approx(noise(once), rel=1e-6)
    again = y + 0.5 * np.random.default_rng(4).standard_normal(len(y)) * (np.arange(len(y)) > 3)
    assert noise(rf.Observation(twice, np.r_[y, again])) > 0.05
    with pytest.warns(rf.AccuracyWarning, match="39 rows are exact repeats"):
        noise(rf.Observation(twice, np.r_[y, y[0] + 0.01, y[1:]]))


def test_a_fit_that_fails_leaves_the_kernel_as_it_was():
    x, y, _ = surface()
    kernel, calls = scaled(rf.MaternKernel()), iter(range(60))
    before, state = [parameter.clone() for parameter in kernel.parameters()], torch.get_rng_state()

    def interrupting(points):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return 0 * points[:, 0]

    with pytest.raises(KeyboardInterrupt):
        rf.fit(kernel, rf.Observation(x, y), mean=interrupting)
    with warnings.catch_warnings(action="error"), pytest.raises(rf.AccuracyWarning, match="converge"):
        rf.fit(kernel, rf.Observation(x, y), max_iterations=1)
    with pytest.raises(rf.MemoryLimitError):
        rf.fit(kernel, rf.Observation(x, y), memory_limit=1000)
    assert all(map(torch.equal, kernel.parameters(), before))
    assert torch.equal(torch.get_rng_state(), state)
