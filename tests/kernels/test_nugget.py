"""The nugget in kriging and in fields, against dense algebra in NumPy."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchrf as rf
from tests.conditioning.reference import array, assert_near
from tests.io.test_round_trip import check_field
from torchrf.covariance.sites import Sites
from torchrf.errors import AccuracyWarning, SmoothnessError
from torchrf.kernels import freeze
from torchrf.matrices import KernelMatrix, far_field
from torchrf.operators import functionals

pytestmark = pytest.mark.usefixtures("double")

NUGGET, LENGTH = 0.3, 0.4


def kernel(nu=1.5, unit=1.0):
    return rf.MaternKernel(nu, LENGTH * unit) + rf.scaled(rf.NuggetKernel(), NUGGET)


def matrix(x, y, nu=1.5, unit=1.0):
    r = cdist(array(x).astype(float), array(y).astype(float)) / (LENGTH * unit)
    return (np.exp(-r) if nu == 0.5 else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)) + NUGGET * (r == 0)


def kriged(x, y, new, noise=0.0, nu=1.5):
    gain = np.linalg.solve(matrix(x, x, nu) + noise * np.eye(len(x)), matrix(x, new, nu))
    return array(y) @ gain, matrix(new, new, nu) - matrix(new, x, nu) @ gain


def moments(field, read=lambda paths: paths.values()):
    """The exact mean and covariance of the paths, from their response to each coefficient."""
    size = field.num_coefficients
    with torch.no_grad():
        values = array(read(field.path(torch.cat([torch.zeros(1, size), torch.eye(size)]))).flatten(1))
    return values[0], (values[1:] - values[0]).T @ (values[1:] - values[0])


def assert_within(actual, expected, tolerance):
    np.testing.assert_allclose(array(actual), array(expected), rtol=0, atol=tolerance)


def test_only_equal_points_share_it():
    x = torch.tensor([[5.7e6, 1e-200], [5.7e6, 2e-200], [5.7e6 + 1e-8, 1e-200], [5.7e6, 1e-200]])
    expected = torch.eye(4)
    expected[0, 3] = expected[3, 0] = 1
    assert torch.equal(rf.NuggetKernel()(x).to_dense(), expected)


def test_gstat_meuse(shared_data):
    data, grid = shared_data("meuse"), shared_data("meuse_grid")[["x", "y"]]
    oracle = shared_data("oracle_gstat_meuse_ok_summary")
    model = rf.scaled(rf.SphericalKernel(897.0209), 0.59060780) + rf.scaled(rf.NuggetKernel(), 0.05066243)
    post = rf.condition(model, rf.Observation(data[["x", "y"]], np.log(data.zinc)), drift=0)
    for column, values in (("pred", array(post.mean(grid))), ("var", array(post.variance(grid)))):
        summary = np.insert(np.quantile(values, [0, 0.25, 0.5, 0.75, 1]), 3, values.mean())
        assert_near(summary, oracle[column], 1e-6)
    assert_near(post.mean(data[["x", "y"]]), np.log(data.zinc), 1e-10)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_kriging(solver, noise):
    x, y = torch.rand(30, 2), torch.randn(30)
    if noise:
        x[1] = x[0]
    new = torch.cat([x[:5], x[5:8] + 1e-9, torch.rand(5, 2)])
    post = rf.condition(kernel(), rf.Observation(x, y, noise=noise), solver=solver)
    mean, covariance = kriged(x, y, new, noise)
    assert_within(post.mean(new), mean, 1e-6)
    assert_within(post.variance(new), covariance.diagonal(), 1e-6)
    assert_within(post.covariance(new), covariance, 1e-6)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_fit_finds_what_noise_would(solver):
    x = torch.rand(60, 1)
    data = rf.Observation(x, (5 * x[:, 0]).sin() + 0.3 * torch.randn(60))
    plain, model = rf.scaled(rf.MaternKernel(1.5), 1.0), rf.scaled(rf.MaternKernel(1.5), 1.0)
    noise = rf.fit(plain, data).observations[0].noise
    nugget = rf.scaled(rf.NuggetKernel(), 1.0)
    post = rf.fit(model + nugget, data, solver=solver)
    assert post.observations[0].noise == 0
    torch.testing.assert_close(nugget.outputscale.detach(), noise, rtol=0.02, atol=0)
    assert_within(post.mean(x), data.y, 1e-6)


def test_only_repeated_points_tell_it_from_noise():
    x = torch.arange(40.0)
    y = torch.randn(40) + 0.2 * torch.randn(2, 40)
    nugget = rf.scaled(rf.NuggetKernel(), 1.0)
    noise = rf.fit(nugget, rf.Observation(x.repeat(2), y.flatten())).observations[0].noise
    # The analysis of variance of pairs.
    assert_within(noise, y.diff(dim=0).square().mean() / 2, 1e-4)
    assert_within(nugget.outputscale + noise / 2, y.mean(0).square().mean(), 1e-3)
    with pytest.warns(AccuracyWarning) as caught:
        rf.fit(nugget, rf.Observation(x, y[0], noise=0.1))
    assert any("split is arbitrary" in str(item.message) for item in caught)


def test_repeated_data_without_noise_must_agree():
    post = rf.condition(kernel(), rf.Observation([0.0, 0.5, 0.0], [1.0, 2.0, 1.0]))
    assert_within(post.mean([0.0, 0.2]), kriged([[0.0], [0.5]], [1.0, 2.0], [[0.0], [0.2]])[0], 1e-12)
    with pytest.raises(ValueError, match=r"repeated noise-free points.*rows 0 and 2"):
        rf.condition(kernel(), rf.Observation([0.0, 0.5, 0.0], [1.0, 2.0, 3.0]))


@pytest.mark.parametrize("single", ["data", "points"])
def test_kriging_stays_exact_across_a_cast(single):
    x, y = torch.rand(20, 2), torch.randn(20)
    given, asked = (x.float(), x) if single == "data" else (x, x.float())
    post = rf.condition(kernel(), rf.Observation(given, y))
    assert_within(post.mean(asked), y, 1e-10)
    assert_within(post.variance(asked), torch.zeros(20), 1e-10)


def test_data_that_float32_cannot_tell_apart():
    x, y = 1.7e9 + torch.arange(5.0), torch.randn(5)
    post = rf.condition(kernel(), rf.Observation(x, y))
    assert_within(post.mean(x), y, 1e-10)
    assert post.variance(x + 0.01).min() > NUGGET
    with pytest.warns(AccuracyWarning, match="whose nugget"):
        rf.condition(kernel(), rf.Observation(x[1:], y[1:])).mean(x.float())


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("offset", [0.0, 1.7e9])
def test_sites_are_found_as_by_brute_force(dim, offset):
    points, asked = (offset + torch.randint(0, 300 // dim**4, (size, dim)).double() for size in (90, 200))
    sites = Sites(points)
    number, equal = sites.find(asked)[0], (asked[:, None] == points).all(-1)
    assert torch.equal(sites.points[sites.place], points)
    assert torch.equal(number[:, None] == sites.place, equal)
    assert torch.equal(number >= 0, equal.any(1))


def test_the_far_field_keeps_it(monkeypatch):
    if torch.empty(0).device.type != "cpu":
        pytest.skip("the far field runs on a CPU only")
    monkeypatch.setattr(far_field, "_FEWEST_TARGETS", 1)
    monkeypatch.setattr(far_field, "_FEWEST_SOURCES", 1)
    x, weights = torch.rand(200, 2), torch.randn(2, 200)
    x[1] = x[0]
    new = torch.cat([x[:50], x[50:60] * (1 + 2e-16), torch.rand(1500, 2)])
    product = KernelMatrix(freeze(kernel()), functionals(new), functionals(x))
    assert far_field.interpolated_sums(product.covariance, product.rows, product.columns, weights) is not None
    assert_within(product.apply(weights), array(weights) @ matrix(x, new), 1e-7)


@pytest.mark.parametrize("method", ["auto", "fft", "newton", "cholesky", "lanczos"])
@pytest.mark.parametrize("kind", ["grid", "points"])
def test_fields_have_it(method, kind, dtype):
    x = (50 * torch.rand(12, 1)).to(dtype)[[*range(12), 3]]
    domain = rf.Grid(14, 0, 50, dtype=dtype) if kind == "grid" else rf.PointSet(x)
    field, x = rf.RandomField(kernel(unit=50), domain, method=method), domain.points
    expected = matrix(x, x, unit=50)
    assert method in ("auto", field.report.method)
    assert_within(moments(field)[1], expected, 1.3e-3)
    assert_within(field.covariance(x), expected, 1.3e-3)
    paths = field.sample((2,))
    for points in (x.float(), x.double(), domain.exact_points):
        assert_within(paths(points), paths.values(), 1e-4)


def test_a_large_grid_keeps_the_fft():
    assert rf.RandomField(kernel(), rf.Grid((128, 128))).report.method == "fft"


def test_points_off_the_domain_are_warned_of():
    paths = rf.RandomField(kernel(), rf.Grid(5)).sample()
    with pytest.warns(AccuracyWarning, match="1 of 2 points.*lack the nugget"):
        paths([0.25, 0.3])


@pytest.mark.parametrize("method", ["auto", "fourier"])
def test_repeated_points_get_one_value(method):
    values = rf.RandomField(kernel(), [0.1, 0.7, 0.1], method=method, tol=0.01).sample((3,)).values()
    assert_within(values[:, 0], values[:, 2], 1e-9)


def test_alone_and_with_a_variance_that_varies():
    grid = rf.Grid(6, 0, 5)
    assert_within(moments(rf.RandomField(rf.NuggetKernel(), grid))[1], np.eye(6), 1e-12)
    growing = rf.NuggetKernel() * rf.ExpansionKernel(lambda x: x)
    assert_within(moments(rf.RandomField(growing, grid))[1], np.diag(np.arange(6.0) ** 2), 1e-12)


@pytest.mark.parametrize(
    ("other", "periodic"), [(rf.MaternKernel(1.5, 0.2), True), (rf.PolyharmonicKernel(1.0), False)]
)
def test_beside_a_wrapped_or_an_anchored_kernel(other, periodic):
    grid = rf.Grid(9, periodic=periodic)
    with_it, without = (moments(rf.RandomField(k, grid))[1] for k in (other + rf.NuggetKernel(), other))
    assert_within(with_it - without, np.eye(9), 1e-9)


def test_gradients_and_params_reach_its_variance():
    field = rf.RandomField(kernel(), rf.Grid(8))
    z, variances = torch.randn(2, field.num_coefficients), torch.tensor([0.04, 9.0], requires_grad=True)
    values = field.path(z, {"outputscale": variances}).values()
    white = z[:, -8:]
    assert_within(values - field.path(z).values(), (variances[:, None].sqrt() - NUGGET**0.5) * white, 1e-9)
    assert_within(torch.autograd.grad(values.sum(), variances)[0], white.sum(1) / 2 / variances.sqrt(), 1e-9)


@pytest.mark.parametrize(
    ("method", "nu", "noise"),
    [("auto", 1.5, 0.1), ("fft", 1.5, 0.0), ("fft", 0.5, 0.0), ("newton", 1.5, 0.0), ("cholesky", 0.5, 0.1)],
)
@pytest.mark.parametrize("kind", ["grid", "points"])
def test_posterior_fields(method, nu, noise, kind, dtype):
    if (method, nu, kind) == ("fft", 0.5, "points"):
        method = "lanczos"
    nodes = rf.Grid(14).points
    domain = rf.Grid(14, dtype=dtype) if kind == "grid" else rf.PointSet(nodes.to(dtype))
    # Three data are nodes but for rounding, and two lie between.
    x, y = torch.cat([nodes[[2, 5, 11]], torch.tensor([[0.03], [0.58]])]), torch.randn(5)
    given = torch.cat([torch.linspace(0, 1, 14)[[2, 5, 11], None], x[3:]])
    field = rf.condition(kernel(nu), rf.Observation(given, y, noise=noise)).field(domain, method=method)
    mean, covariance = kriged(x, y, nodes, noise, nu)
    for read in (lambda paths: paths.values(), lambda paths: paths(domain.points)):
        found = moments(field, read)
        assert_within(found[0], mean, 1e-5)
        assert_within(found[1], covariance, 1e-3 * covariance.max())
    assert_within(field.covariance(domain.points), covariance, 1e-3 * covariance.max())
    if not noise:
        assert_within(field.sample((2,))(given), y.expand(2, -1), 1e-5)


@pytest.mark.parametrize(
    ("other", "method"), [(rf.PolyharmonicKernel(1.0), "fft"), (rf.RBFKernel(0.3), "fourier")]
)
def test_posterior_paths_with_a_drift_meet_the_data(other, method):
    grid, y = rf.Grid(9), torch.randn(3)
    post = rf.condition(other + rf.NuggetKernel(), rf.Observation(grid.points[[1, 4, 6]], y), drift=0)
    field = post.field(grid, method=method, tol=0.01)
    assert_within(field.sample((2,)).values()[:, [1, 4, 6]], y.expand(2, -1), 1e-7)
    assert_within(
        field.covariance(grid.points), post.covariance(grid.points), 0.01 * post.variance(grid).max().item()
    )


def test_fields_are_saved():
    check_field(rf.RandomField(kernel(), torch.rand(9, 2)))
    check_field(
        rf.condition(kernel(), rf.Observation([0.25, 0.4], [1.0, 2.0])).field(rf.Grid(5), method="fft")
    )


def test_what_cannot_have_it_is_refused():
    post = rf.condition(kernel(2.5), rf.Observation([0.0, 1.0], [1.0, 2.0]))
    for attempt in (lambda: rf.RandomField(kernel(), rf.Box(0, 1)), lambda: post.field(rf.Box(0, 1))):
        with pytest.raises(ValueError, match=r"NuggetKernel.*Box"):
            attempt()
    for part in (rf.NuggetKernel(active_dims=[0]), rf.AnisotropicKernel(rf.NuggetKernel(), [[1, 1], [2, 2]])):
        with pytest.raises(ValueError, match="NuggetKernel must see every axis"):
            rf.RandomField(gpytorch.kernels.RBFKernel() + part, rf.Grid((3, 3)))
    with pytest.raises(ValueError, match="NuggetKernel"):
        rf.ConvolutionKernel(kernel())
    for attempt in (
        lambda: post.mean([0.5], rf.Gradient()),
        lambda: rf.GradientKernel(kernel(2.5)),
        lambda: rf.RandomField(kernel(2.5), rf.Grid(5), derivatives=1),
        lambda: rf.RandomField(kernel(2.5), rf.Grid(5)).sample()([0.5], rf.Gradient()),
        lambda: rf.condition(kernel(2.5), rf.Observation([0.0], [1.0], op=rf.Partial((1,)))),
    ):
        with pytest.raises(SmoothnessError, match="NuggetKernel"):
            attempt()
