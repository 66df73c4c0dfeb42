import copy
import pickle

import gpytorch
import pytest
import torch

import torchrf as rf
from tests.conditioning.reference import assert_near, krige, linear, matern32
from torchrf.conditioning.sampling import error_estimate, matheron

pytestmark = pytest.mark.usefixtures("double")


def matern(nu=1.5, lengthscale=0.3):
    return rf.scaled(rf.MaternKernel(nu=nu, lengthscale=lengthscale), 2.0)


def rbf(lengthscale):
    return gpytorch.kernels.RBFKernel().initialize(lengthscale=lengthscale)


def data(count, dim, noise=0.0, spread=1.0):
    x = spread * (torch.rand(count, dim) - 0.5) + 0.5
    return rf.Observation(x, (3 * x).sin().sum(1), noise=noise)


def probes(domain, count=150):
    return domain.probes(count, seed=7) if hasattr(domain, "probes") else domain


@torch.no_grad()
def moments(field, x, op=None, params=None):
    """The exact mean and covariance of the paths, from their derivative in z."""
    with torch.enable_grad():
        z = torch.zeros(len(x), field.num_coefficients, requires_grad=True)
        values = field.path(z, params)(x, op)
        (features,) = torch.autograd.grad(values.diagonal().sum(), z)
    return values[0], features @ features.T


CASES = {
    "newton box": lambda: (matern(2.5), data(20, 2), None, rf.Box([0, 0], [1, 1]), "newton"),
    "newton drift noise": lambda: (matern(), data(12, 1, 0.05), 1, rf.Box(0, 1), "newton"),
    "fft grid": lambda: (matern(), data(30, 2), None, rf.Grid((48, 40)), "fft"),
    "fft data outside": lambda: (matern(), data(30, 2, 0.05, 1.5), 1, rf.Grid((40, 40)), "fft"),
    "fft exponential": lambda: (matern(0.5), data(30, 2), 0, rf.Grid((40, 40)), "fft"),
    "fft ball": lambda: (matern(2.5), data(30, 2), 0, rf.Ball([0.5, 0.5], 0.4), "fft"),
    "fft dense data": lambda: (matern(), data(150, 1), None, rf.Box(0.1, 0.9), "fft"),
    "cholesky": lambda: (matern(), data(15, 3, 0.1), 1, torch.rand(40, 3), "cholesky"),
    "eigen": lambda: (rbf(0.3), data(15, 2), None, torch.rand(40, 2), "eigen"),
    "chebyshev": lambda: (matern(0.5), data(15, 2), 0, torch.rand(60, 2), "chebyshev"),
    "smooth and dense": lambda: (
        rbf(0.2),
        data(40, 2, spread=1.2),
        None,
        rf.Box([0.3, 0.3], [0.7, 0.7]),
        "auto",
    ),
    "smooth grid": lambda: (rbf(0.2), data(30, 2), 0, rf.Grid((20, 20)), "auto"),
    "brownian": lambda: (rf.BrownianKernel(), data(6, 1), None, rf.Grid(50), "auto"),
    "cubic": lambda: (rf.PolyharmonicKernel(3), data(8, 1), None, rf.Box(0, 1), "auto"),
    "thin plate grid": lambda: (rf.PolyharmonicKernel(2), data(20, 2), None, rf.Grid((16, 16)), "auto"),
    "thin plate box": lambda: (rf.PolyharmonicKernel(2), data(8, 2), None, rf.Box([0, 0], [1, 1]), "auto"),
    "linear variogram": lambda: (
        rf.scaled(rf.PolyharmonicKernel(1), 3.0),
        data(20, 2),
        None,
        rf.Grid((40, 40)),
        "fft",
    ),
    "cubic fft": lambda: (rf.PolyharmonicKernel(3), data(9, 1, 1e-3), None, rf.Grid(100), "fft"),
    "thin plate cholesky": lambda: (
        rf.PolyharmonicKernel(2),
        data(20, 2, 0.01),
        2,
        torch.rand(50, 2),
        "cholesky",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_paths_have_the_posterior_moments(case):
    kernel, observed, drift, domain, method = CASES[case]()
    post = rf.condition(kernel, observed, mean=lambda x: x[:, 0] ** 2, drift=drift)
    field, x = post.field(domain, method=method), probes(domain, 60)
    mean, covariance = moments(field, x)
    largest = float(post.variance(probes(domain, 2000)).max().detach())
    error = float((covariance - post.covariance(x)).abs().max().detach()) / largest
    assert isinstance(field, rf.RandomField)
    assert method in ("auto", field.report.method)
    assert error <= 1.1 * field.report.error + 1e-9
    assert field.report.error <= 1e-3
    assert_near(mean, post.mean(x), 1e-8)
    assert_near(field.covariance(x), covariance, 1e-5 * largest)
    assert_near(field.truncation_variance(x), post.variance(x) - covariance.diagonal(), 1e-5 * largest)

    f = field.sample((3,))
    if not observed.noise.any():
        f.validate = False
        assert_near(f(observed.x), observed.y.expand(3, -1), 1e-6)
    if isinstance(field.domain, rf.domains.FiniteDomain):
        assert_near(f.values().flatten(1), f(field.domain.points), 1e-7)


def test_samples_match_the_textbook(dtype):
    observed, x = data(10, 2, 0.1), torch.rand(6, 2, dtype=dtype)
    field = rf.condition(matern(), observed, drift=1).field(x, coefficients="rademacher")
    values, count = field.sample((40_000,)).values(), 40_000
    mean, covariance, _ = krige(matern32, observed.x, observed.y, x, 0.1, linear)
    assert values.dtype == dtype
    assert_near(values.mean(0), mean, 5 * (covariance.max() / count) ** 0.5)
    assert_near(values.T.cov(), covariance, (1e-3 + 5 * (2 / count) ** 0.5) * covariance.max())


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_derivatives_and_averages_are_met_within_tol(method):
    items = [
        data(4, 1),
        rf.Observation([0.3, 0.6], [2.0, -1.0], rf.Partial((1,))),
        rf.Observation([0.5], [0.7], rf.Average(torch.linspace(-0.2, 0.2, 5)[:, None])),
    ]
    post, x = rf.condition(matern(3.5), *items, drift=0), torch.linspace(0, 1, 40)
    field = post.field(rf.Box(0, 1), method=method, derivatives=1)
    f = field.sample((2,))
    for item in items:
        assert_near(f(item.x, item.op), item.y.expand(2, -1), 1e-6)
    wanted = post.covariance(x, op1=rf.Partial((1,)))
    assert_near(moments(field, x, rf.Partial((1,)))[1], wanted, 1e-3 * wanted.max().item())


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_data_sets_and_kernel_batches_are_drawn_independently(method):
    kernel = rf.MaternKernel(nu=2.5, batch_shape=torch.Size([2]))
    kernel.lengthscale = torch.tensor([0.2, 0.4]).reshape(2, 1, 1)
    x, y = torch.rand(5, 1), torch.randn(3, 1, 5)
    post = rf.condition(kernel, rf.Observation(x, y), drift=0)
    field = post.field(rf.Grid(64), method=method)
    f = field.sample((4,))
    assert f.values().shape == (4, 3, 2, 64)
    assert_near(f(x), y.expand(4, 3, 2, 5), 1e-6)
    assert_near(f[1, 2].values(), f.values()[1, 2], 1e-12)
    deviation = f.values() - post.mean(field.domain)
    assert not torch.allclose(deviation[:, 0], deviation[:, 1], atol=1e-3)


@pytest.mark.parametrize(("method", "nu"), [("newton", 2.5), ("fft", 2.5), ("fft", 0.5)])
def test_params_condition_anew_over_a_range(method, nu):
    observed, grid = data(6, 1, 0.02), rf.Grid(50)
    field = rf.condition(matern(nu), observed).field(grid, method=method, ranges={"lengthscale": (0.2, 0.4)})
    other = rf.condition(matern(nu, 0.23), observed)
    mean, covariance = moments(field, grid.points, params={"lengthscale": torch.tensor(0.23)})
    assert_near(mean, other.mean(grid), 1e-9)
    assert_near(covariance, other.covariance(grid), 1e-3 * other.variance(grid).max().item())
    z, lengths = torch.randn(2, field.num_coefficients), torch.tensor([0.25, 0.35], requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda ell: field.path(z, {"lengthscale": ell}).values(), lengths, fast_mode=True, atol=1e-4
    )


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_rsample_reaches_the_kernel_the_data_and_the_mean(method):
    y, noise, mean = (
        torch.randn(5, requires_grad=True),
        torch.tensor(0.1, requires_grad=True),
        gpytorch.means.ConstantMean(),
    )
    kernel = matern(2.5)
    field = rf.condition(kernel, rf.Observation(torch.rand(5), y, noise=noise), mean=mean).field(
        rf.Grid(30), method=method
    )
    z = torch.randn(field.num_coefficients)
    inputs = (y, noise, mean.raw_constant, kernel.raw_outputscale)
    assert torch.autograd.gradcheck(lambda *_: field.path(z).values(), inputs, fast_mode=True)
    assert all(slope.abs().sum() > 0 for slope in torch.autograd.grad(field.rsample().values().sum(), inputs))
    assert not field.sample().values().requires_grad


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_old_paths_stay_and_new_ones_follow_the_kernel(method):
    kernel, x = matern(2.5), torch.linspace(0, 1, 30)
    post = rf.condition(kernel, data(5, 1, 0.01))
    field = post.field(rf.Box(0, 1), method=method)
    f = field.sample()
    before = f(x)
    kernel.base_kernel.lengthscale = 0.04
    with pytest.warns(rf.AccuracyWarning, match="does not hold"):
        field.path(torch.zeros(field.num_coefficients))
    field.sample()
    assert torch.equal(f(x), before)
    assert_near(field.covariance(x), post.covariance(x), 2e-3)


@pytest.mark.parametrize(("method", "nu"), [("newton", 2.5), ("fft", 2.5), ("fft", 0.5)])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_copies(method, nu, duplicate):
    field = rf.condition(matern(nu), data(5, 1, 0.1), mean=2.0, drift=1).field(rf.Grid(40), method=method)
    f = field.rsample((2,))
    assert_near(duplicate(f).values(), f.values(), 1e-12)
    assert_near(duplicate(field).path(f.coefficients).values(), f.values(), 1e-12)
    assert field.float().sample().values().dtype == torch.float32


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_paths_are_differentiable_in_x(method):
    f = (
        rf.condition(matern(3.5, 1.0), data(8, 2), drift=1)
        .field(rf.Box([0.3, 0.3], [0.6, 0.6]), method=method, derivatives=1, tol=1e-2)
        .sample()
    )
    x = (0.3 + 0.3 * torch.rand(5, 2)).requires_grad_()
    assert_near(torch.autograd.grad(f(x).sum(), x)[0], f(x, rf.Gradient()), 1e-8)
    assert_near(torch.func.vmap(torch.func.grad(lambda p: f(p[None])[0]))(x), f(x, rf.Gradient()), 1e-8)


def test_many_observations_are_traced_through_the_heaviest(monkeypatch):
    monkeypatch.setattr(error_estimate, "TRACED", 60)
    monkeypatch.setattr(matheron, "_EXACT", 140)
    post, grid = rf.condition(matern(1.5, 0.05), data(150, 1, 1e-3), solver="iterative"), rf.Grid(400)
    field, x = post.field(grid, method="fft"), grid.points[::20]
    covariance, largest = moments(field, x)[1], post.variance(grid.points[::4]).max().item()
    assert_near(covariance, post.covariance(x), 1e-3 * largest)
    assert_near(field.truncation_variance(x), post.variance(x) - covariance.diagonal(), 1e-3 * largest)


def test_a_field_that_the_data_pin():
    observed = data(8, 1)
    field = rf.condition(matern(), observed).field(observed.x)
    assert "rounding" in field.report.reason
    assert_near(field.sample((5,)).values(), observed.y.expand(5, -1), 1e-6)


def test_ill_conditioned_paths_pass_through_the_data():
    x = torch.linspace(0, 0.5, 40)
    post = rf.condition(rbf(0.2), rf.Observation(x, (4 * x).sin()))
    field, t = post.field(rf.Box(0, 1)), torch.linspace(0, 1, 50)
    assert post.report.jitter > 0
    assert_near(field.sample((20,))(x), (4 * x).sin().expand(20, -1), 1e-6)
    assert_near(moments(field, t)[1], post.covariance(t), 1e-3 * post.variance(t).max().item())


def test_fixed_rank_states_its_error():
    field = rf.condition(matern(), data(8, 1)).field(rf.Box(0, 1), rank=5)
    assert field.num_coefficients == len(field.expansion.centers) == 5
    assert field.report.error > 1e-2


@pytest.mark.parametrize(
    ("domain", "options", "error", "message"),
    [
        (lambda: rf.Box([0, 0], [1, 1]), {}, ValueError, "dimension"),
        (lambda: rf.Grid(8, periodic=True), {}, ValueError, "periodic"),
        (lambda: rf.Box(0, 1), {"mean": 1.0}, TypeError, "mean"),
        (lambda: rf.Box(0, 1), {"colour": 1}, TypeError, "colour"),
        (lambda: rf.Box(0, 1), {"method": "guess"}, ValueError, "unknown method"),
        (lambda: rf.Box(0, 1), {"method": "cholesky"}, ValueError, "point set"),
        (lambda: rf.Box(0, 1), {"derivatives": 2}, rf.SmoothnessError, "derivatives"),
        (
            lambda: rf.Box(0, 1),
            {"tol": 1e-12, "memory_limit": 1e6, "method": "fft"},
            rf.ToleranceError,
            "cannot reach",
        ),
    ],
)
def test_bad_input(domain, options, error, message):
    with pytest.raises(error, match=message):
        rf.condition(matern(), data(5, 1)).field(domain(), **options)


@pytest.mark.parametrize("domain", [rf.Grid((32, 32)), rf.Box([0, 0], [1, 1])], ids=["grid", "box"])
@pytest.mark.parametrize(
    "make", [gpytorch.kernels.PeriodicKernel, lambda: rbf(0.08)], ids=["periodic", "rbf"]
)
@pytest.mark.parametrize("seed", range(3))
def test_close_data_do_not_hide_the_error_elsewhere(domain, make, seed):
    x = torch.rand(60, 2, generator=torch.Generator().manual_seed(seed))
    x[:3] = x[3:6] + 1e-4
    post = rf.condition(make(), rf.Observation(x, torch.zeros(60)))
    field, t = post.field(domain, method="fft"), rf.Grid((32, 32)).points
    with torch.no_grad():
        variance = field.path(torch.eye(field.num_coefficients))(t).square().sum(0)
        error = (variance - post.variance(t)).abs().max() / post.variance(t).max()
    assert error <= min(1e-3, 1.25 * field.report.error)


def test_close_data_keep_the_fft_for_a_smooth_kernel():
    x = torch.rand(60, 2)
    x[1] = x[0] + 1e-4
    post = rf.condition(matern(2.5, 1.0), rf.Observation(x, x.sum(1)))
    assert post.field(rf.Grid((64, 64))).report.method == "fft"


def test_a_rough_posterior_on_a_box_needs_no_huge_lattice():
    seen, t, count = data(20, 2), torch.rand(5, 2), 400
    post = rf.condition(matern(0.5), seen)
    field = post.field(rf.Box([0, 0], [1, 1]))
    assert field.num_coefficients < 10**5
    f = field.sample((count,))
    assert_near(f(seen.x), seen.y.expand(count, -1), 1e-6)
    assert_near(f(t).var(0) / post.variance(t), 1.0, 5 * (2 / count) ** 0.5)


def test_float32_data_on_nodes_are_met_there():
    grid, nodes = rf.Grid((30, 30), dtype=torch.float32), torch.randperm(900)[:20]
    x, y = grid.points[nodes], torch.randn(20, dtype=torch.float32)
    f = rf.condition(matern(0.5, 0.1), rf.Observation(x, y)).field(grid).sample()
    assert_near(f.values().flatten()[nodes], y, 1e-5)
    assert_near(f(x), y, 1e-5)
