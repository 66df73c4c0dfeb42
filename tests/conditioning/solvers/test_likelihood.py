import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch

import torchrf as rf
from tests.conditioning.reference import assert_near, krige, linear, matern32
from torchrf.conditioning.solvers import likelihood, likelihood_series

pytestmark = pytest.mark.usefixtures("double")


@pytest.fixture
def narrow(monkeypatch):
    """Treat a few hundred data as if they were very many: few neighbours, and no graph that is kept."""
    monkeypatch.setattr(likelihood, "_CHEAP", 0)
    monkeypatch.setattr(likelihood, "_KEPT", 0)


def matern(lengthscale=0.3, variance=2.0, nu=1.5):
    return rf.scaled(rf.MaternKernel(nu, lengthscale), variance)


def design(name, count):
    generator = np.random.default_rng(0)
    along, group = generator.random(count), generator.integers(0, 12, count)
    return {
        "uniform": generator.random((count, 2)),
        "tracks": np.c_[along, (group / 12 + 0.3 * along * (-1.0) ** group) % 1],
        "clusters": generator.random((12, 2))[group] + 0.01 * generator.standard_normal((count, 2)),
        "series": along[:, None],
        "cube": generator.random((count, 3)),
    }[name]


def drawn(kernel, x, noise, sets=()):
    x = torch.as_tensor(x)
    with torch.no_grad():
        root = torch.linalg.cholesky(kernel(x).to_dense() + torch.as_tensor(noise).expand(len(x)).diag())
    return torch.randn(*sets, len(x)) @ root.mT


def both(kernel, *observations, **options):
    return [
        rf.condition(kernel, *observations, solver=name, **options).log_likelihood()
        for name in ("sparse", "dense")
    ]


def gradient(value, *tensors):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value.sum(), tensors)])


@pytest.mark.parametrize("name", ["uniform", "tracks", "clusters", "cube"])
@pytest.mark.parametrize("noise", [0.01, 2.0])
def test_is_within_a_hundredth_for_each_datum_with_the_fewest_neighbours(name, noise, narrow):
    x = design(name, 600)
    y = drawn(matern(), x, noise, (16,))
    exact = scipy.stats.multivariate_normal.logpdf(y.cpu(), cov=matern32(x, x) + noise * np.eye(600))
    found = rf.condition(matern(), rf.Observation(x, y, noise=noise), solver="sparse").log_likelihood()
    assert 0 < np.abs(found.detach().cpu().numpy() - exact).mean() < 0.01 * 600


@pytest.mark.slow
@pytest.mark.parametrize(("name", "noise"), [("uniform", 2.0), ("tracks", 0.01), ("clusters", 0.2)])
def test_takes_more_neighbours_where_they_are_cheap(name, noise):
    x = design(name, 2500)
    assert_near(*both(matern(), rf.Observation(x, drawn(matern(), x, noise), noise=noise), drift=1), 1.0)


def test_restricted_likelihood_with_noise_by_point_repeats_and_covariates_in_map_units():
    generator = np.random.default_rng(1)
    x = generator.random((60, 2))[generator.integers(0, 60, 300)]
    noise, covariate = generator.uniform(0.01, 1, 300), generator.standard_normal(300)
    noise[:5] = 0
    y = drawn(matern(), x, noise, (2,)).cpu().numpy() + 3 * covariate
    exact = krige(matern32, x, y, x, noise, lambda points: np.c_[linear(points), covariate])[2]
    data = rf.Observation(5e6 + 1e3 * x, y + 1e6, noise=noise, covariates=covariate)
    assert_near(rf.condition(matern(300.0), data, drift=1, solver="sparse").log_likelihood(), exact, 1e-5)


@pytest.mark.parametrize(
    ("kernel", "noise"),
    [
        (lambda: matern(3e3), 1.0),
        (lambda: matern(300.0, nu=0.5), 0.0),
        (lambda: matern(30.0), 0.0),
        (lambda: matern(1e-3, nu=2.5) + rf.MaternKernel(3.5, 2e3), 1e-4),
        (lambda: matern(2e3) + rf.scaled(rf.NuggetKernel(), 0.1) + gpytorch.kernels.ConstantKernel(), 0.1),
    ],
)
def test_a_series_under_a_markov_kernel_is_exact(kernel, noise, monkeypatch):
    monkeypatch.setattr(likelihood_series, "_RUN", 500)
    kernel, times = kernel(), 1.7e9 + 1e4 * torch.rand(200)
    times = times[torch.arange(211) % 200] if noise else times
    noise = (noise * torch.rand(len(times)) * (torch.arange(len(times)) != 3)).requires_grad_(noise > 0)
    data = rf.Observation(times, drawn(kernel, times, noise.detach(), (2,)), noise=noise)
    sparse, dense = both(kernel, data, drift=1)
    assert_near(sparse, dense, 1e-4)
    tensors = [noise, *kernel.parameters()][not noise.requires_grad :]
    torch.testing.assert_close(gradient(sparse, *tensors), gradient(dense, *tensors), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("noise", [0.0, 1e-9])
@pytest.mark.parametrize("others", [0.0, 0.1])
@pytest.mark.parametrize(
    "second", [lambda: rf.scaled(rf.NuggetKernel(), 0.1), lambda: matern(0.02, nu=0.5), lambda: matern(0.02)]
)
def test_a_series_of_exact_data_under_a_sum(second, others, noise):
    kernel, times = matern() + second(), torch.linspace(0, 1, 60) + 0.01 * torch.rand(60)
    noise = torch.full((60,), noise)
    if others:
        # Each exact datum follows a noisy one, at or near its time.
        times, noise = (
            torch.cat([times - 1e-7 * (torch.arange(60) % 2), times]),
            torch.cat([noise + others, noise]),
        )
    sparse, dense = both(kernel, rf.Observation(times, drawn(kernel, times, noise), noise=noise))
    # Those get tiles, which grow until they are within 1.
    tol = 1.0 if others else 1e-5
    assert_near(sparse, dense, tol)
    assert_near(
        *(
            torch.cat([part.flatten() for part in torch.autograd.grad(each, [*kernel.parameters()])])
            for each in (sparse, dense)
        ),
        tol,
    )


def test_a_series_under_another_kernel(narrow):
    kernel, x = matern(nu=1.2), design("series", 600)
    assert_near(*both(kernel, rf.Observation(x, drawn(kernel, x, 0.1), noise=0.1)), 0.01 * 600)


def test_noise_free_repeats_count_once():
    x = design("uniform", 50)
    y = drawn(matern(), x, 0.0)
    post = rf.condition(
        matern(), rf.Observation(np.r_[x, x[:9]], torch.cat([y, y[:9]])), drift=1, solver="sparse"
    )
    assert_near(post.log_likelihood(), krige(matern32, x, y.cpu().numpy(), x, 0.0, linear)[2], 1e-6)


class Unbatched(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **_):
        values = 1 / (1 + ((x1[:, None] - x2[None]) / self.lengthscale).square().sum(2))
        return values.diagonal() if diag else values


def network():
    layers = torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1), torch.nn.Sigmoid()
    return rf.NonstationaryKernel(rf.MaternKernel(1.5, 0.5), torch.nn.Sequential(*layers))


KERNELS = {
    "ard": lambda: matern([0.03, 3.0]),
    "turned": lambda: rf.AnisotropicKernel.from_angles(rf.MaternKernel(1.5), [3.0, 0.05], 0.7),
    "sum": lambda: matern(0.05, 0.3, 0.5) + rf.scaled(gpytorch.kernels.RBFKernel(), 1.0),
    "network": network,
    "own": Unbatched,
}


@pytest.mark.parametrize("name", KERNELS)
def test_value_and_gradient_for_any_kernel(name, narrow):
    kernel, x = KERNELS[name](), design("uniform", 400)
    noise = torch.tensor(0.05, requires_grad=True)
    sparse, dense = both(kernel, rf.Observation(x, drawn(kernel, x, 0.05, (3,)), noise=noise), drift=0)
    assert_near(sparse, dense, 3.0)
    found, exact = (gradient(value, noise, *kernel.parameters()) for value in (sparse, dense))
    assert abs(found[0] - exact[0]) < 0.3 * np.sqrt(3 * 400 / 2) / 0.05
    assert (found - exact)[1:].norm() < 3 + 0.1 * exact[1:].norm()


@pytest.mark.parametrize("kernel", [rf.PolyharmonicKernel(2), rf.PolyharmonicKernel(3)])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_conditionally_positive_definite_kernels(kernel, noise, narrow):
    x = torch.as_tensor(design("uniform", 300))
    y = (5 * x).sin().sum(1) + np.sqrt(noise) * torch.randn(300)
    assert_near(*both(kernel, rf.Observation(x, y, noise=noise)), 3.0)


def test_slopes_and_a_batch_of_kernels(narrow):
    x = torch.as_tensor(design("uniform", 150))
    kernel = rf.MaternKernel(2.5, torch.tensor([[[0.3]], [[0.6]]]), batch_shape=torch.Size([2]))
    heights = torch.tensor([1.0, 2.0, 3.0])[:, None, None]
    values = rf.Observation(x, heights * (3 * x).sin().sum(1), noise=0.01)
    slopes = rf.Observation(x[:40], heights[..., None] * 3 * (3 * x[:40]).cos(), rf.Gradient(), noise=0.1)
    sparse, dense = both(kernel, values, slopes, drift=0)
    assert sparse.shape == (3, 2)
    assert_near(sparse, dense, 2.3)


@pytest.mark.parametrize("dim", [1, 2])
def test_first_and_second_derivatives_are_those_of_its_own_value(dim, narrow):
    # On a lattice, ties between neighbours would let rounding change the tiles.
    x = rf.Grid((144,) if dim == 1 else (12, 12)).points[torch.arange(160) % 144]
    kernel, y, direction = matern([0.3, 0.1][:dim]), drawn(matern(), x, 0.1), torch.randn(160)
    raw = kernel.base_kernel.raw_lengthscale
    start, step = raw.detach().clone(), torch.zeros((), requires_grad=True)

    def slopes(at):
        step.data.fill_(at)
        raw.data.copy_(start + at)
        data = rf.Observation(x, y + step * direction, noise=0.1 * (step * direction).exp())
        post = rf.condition(kernel, data, drift=lambda p: (p + step).sin(), solver="sparse")
        value = post.log_likelihood()
        first = sum(part.sum() for part in torch.autograd.grad(value, [step, raw], create_graph=True))
        return np.array([value.item(), first.item(), gradient(first, step, raw).sum().item()])

    differences = (slopes(1e-5) - slopes(-1e-5)) / 2e-5
    np.testing.assert_allclose(slopes(0.0)[1:], differences[:2], rtol=1e-5)


@pytest.mark.slow
def test_warns_where_neighbours_do_not_screen():
    x = torch.rand(2000, 10)
    data = rf.Observation(x, drawn(matern(2.0, nu=2.5), x, 1e-4), noise=1e-4)
    with pytest.warns(rf.AccuracyWarning, match="may be too low"):
        rf.condition(matern(2.0, nu=2.5), data, solver="sparse").log_likelihood()
