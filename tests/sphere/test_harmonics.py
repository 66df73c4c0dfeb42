import math

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import special

import torchrf as rf
from tests.battery import check_promise
from tests.jobs import having
from tests.sphere.reference import (
    awkward,
    drawn_covariance,
    legendre_series,
    matern,
    scattered,
    sphere_matern_variances,
)
from torchrf.expansions.sphere import transform
from torchrf.expansions.sphere.transform import Transform, folded

pytestmark = pytest.mark.usefixtures("double")


def harmonics(kernel, domain, **options):
    field = rf.RandomField(kernel, domain, **options)
    assert field.report.method == "spherical_harmonics"
    return field


def as_alm(z, degree):
    """Coefficients of Schmidt's real harmonics, as those of ducc0's complex ones."""
    z, orders = z.cpu().numpy(), np.repeat(np.arange(degree + 1), np.arange(degree + 1, 0, -1))
    degrees = np.concatenate([np.arange(order, degree + 1) for order in range(degree + 1)])
    middle = degrees * (degrees + 1)
    pairs = np.where(orders, (z[middle + orders] - 1j * z[middle - orders]) / math.sqrt(2), z[middle])
    return (pairs * (-1.0) ** orders * np.sqrt(4 * math.pi / (2 * degrees + 1)))[None]


def check_transform(degree, shape, dtype, allowed):
    z = torch.randn((degree + 1) ** 2) / math.sqrt(degree + 1)
    spectra = Transform(degree, shape[0], math.pi / shape[1])(z[None].to(dtype))
    found = torch.fft.irfft(folded(spectra, shape[1]), shape[1], norm="forward")[0]
    lon, lat = rf.to_lonlat(rf.LonLatGrid(shape).points)
    angles = torch.stack([90 - lat, lon], 1).deg2rad().cpu().numpy()[:: shape[1]]
    layout = {
        "nphi": np.full(shape[0], shape[1], np.uint64),
        "ringstart": np.arange(shape[0], dtype=np.uint64) * shape[1],
    }
    wanted = pytest.importorskip("ducc0").sht.synthesis(
        alm=as_alm(z, degree), theta=angles[:, 0], phi0=angles[:, 1], lmax=degree, spin=0, **layout
    )
    np.testing.assert_allclose(found.cpu().flatten(), wanted[0], atol=allowed)


@pytest.mark.parametrize(
    ("degree", "shape"), [(0, (2, 2)), (40, (48, 96)), (33, (7, 9)), (70, (6, 140)), (5, (1, 1))]
)
def test_the_transform_is_ducc0s(degree, shape, dtype):
    check_transform(degree, shape, dtype, 1e-11 if dtype == torch.float64 else 1e-5)


@pytest.mark.slow
def test_it_is_stable_at_the_highest_degree():
    check_transform(2500, (21, 64), torch.float64, 1e-9)


def test_tables_that_are_not_kept_give_the_same_values_and_gradients(monkeypatch):
    z, found = torch.randn(2, 41**2, requires_grad=True), []
    for limit in (2**26, 0):
        monkeypatch.setattr(transform, "_KEPT", limit)
        spectra = Transform(40, 9)(z)
        found.append((spectra, *torch.autograd.grad(spectra.abs().square().sum(), z)))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("count", [0, 2500])
def test_a_path_is_the_sum_of_scipys_harmonics(count, dtype):
    field = harmonics(rf.SphereMaternKernel(2.5, 2400.0), rf.Sphere(6371, dtype=dtype))
    f, x = field.sample(), torch.cat([awkward(6371), scattered(count, 6371)])
    lon, lat = (angle[:30].deg2rad().cpu().numpy() for angle in rf.to_lonlat(x))
    variances, z, wanted = sphere_matern_variances(2.5, 2400 / 6371), f.coefficients.tolist(), 0
    for n in range(field.expansion.degree + 1):
        for m in range(-n, n + 1):
            norm = math.sqrt((1 + (m != 0)) / special.poch(n - abs(m) + 1, 2 * abs(m)) * variances[n])
            wave = np.cos(m * lon) if m >= 0 else np.sin(-m * lon)
            wanted += z[n * n + n + m] * norm * (-1) ** m * special.lpmv(abs(m), n, np.sin(lat)) * wave
    allowed = 5e-5 if dtype == torch.float32 else 1e-8
    np.testing.assert_allclose(f(x.to(dtype))[:30].cpu(), wanted, atol=allowed)


@pytest.mark.parametrize(("nu", "tol"), [(0.5, 2e-2), (1.5, 1e-3), (2.5, 1e-5)])
def test_the_covariance_holds_at_awkward_points_however_they_are_turned(nu, tol, dtype):
    field = harmonics(rf.MaternKernel(nu, 5000.0), rf.Sphere(6371, dtype=dtype), tol=tol)
    x, turn = awkward(6371), torch.linalg.qr(torch.randn(3, 3))[0]
    here, there = (drawn_covariance(field, lambda f, y=y: f(y.to(dtype))) for y in (x, x @ turn))
    assert (here - matern(x, x, nu, 5000)).abs().max() <= field.report.error <= tol
    torch.testing.assert_close(here, there, rtol=0, atol=3e-6 if dtype == torch.float32 else 1e-12)


@pytest.mark.parametrize(
    ("nu", "length", "shape"),
    [
        (1.5, 0.3, (128, 256)),
        (1.5, 0.2, (9, 61)),
        (1.5, 0.5, (45, 4)),
        (0.5, 0.4, (31, 64)),
        (2.5, 0.3, (90, 180)),
    ],
)
def test_neighbours_hold_from_pole_to_pole(nu, length, shape, dtype):
    grid = rf.LonLatGrid(shape, 6371, dtype=dtype)
    field, (rows, columns) = harmonics(rf.MaternKernel(nu, 6371 * length), grid), shape
    starts = torch.tensor([0, 1, rows // 5, rows // 2, rows - 2]) * columns + columns - 1
    first, second = starts.repeat(2), torch.cat([starts + columns, starts + 1 - columns])
    x, pairs = grid.exact_points[torch.cat([first, second])], len(first)
    drawn = drawn_covariance(field, lambda f: f.values().flatten()[torch.cat([first, second])])
    wanted = matern(x, x, nu, 6371 * length)
    assert (drawn - wanted).abs().max() <= field.report.error <= 1e-3
    torch.testing.assert_close(field.covariance(x).double(), drawn, rtol=0, atol=5e-6)
    steps = drawn_covariance(field, lambda f: f.values().flatten()[first] - f.values().flatten()[second])
    assert (steps.diagonal() / (2 - 2 * wanted.diagonal(pairs)) - 1).abs().max() <= 0.01


def test_a_grids_paths_keep_tol_between_the_nodes_and_agree_on_every_route():
    grid = rf.LonLatGrid((40, 63))
    field, x = harmonics(rf.MaternKernel(1.5, 0.4), grid), awkward()
    assert field.expansion.ring_shape == grid.shape
    assert (
        drawn_covariance(field, lambda f: f(x)) - matern(x, x, 1.5, 0.4)
    ).abs().max() <= field.report.error
    f, other = field.sample((35,)), rf.LonLatGrid((5, 3))
    torch.testing.assert_close(f.values(), field.path(f.coefficients.clone().requires_grad_()).values())
    torch.testing.assert_close(f[:2].values().flatten(1), f[:2](grid.points), rtol=0, atol=2e-7)
    torch.testing.assert_close(f(other), f(other.points).reshape(35, 5, 3))
    assert torch.equal(f(grid), f.values()) and f[:0].values().shape == (0, 40, 63)


def test_rings_follow_batched_parameters_and_pass_gradients():
    grid = rf.LonLatGrid((24, 49))
    field = harmonics(rf.MaternKernel(1.5, 1.0), grid, ranges={"lengthscale": (0.8, 1.3)})
    z, x, lengths = torch.randn(2, field.num_coefficients), scattered(3), torch.tensor([0.9, 1.2])
    assert field.expansion.ring_shape == grid.shape

    def both(z, lengths, x=x):
        f = field.path(z, {"lengthscale": lengths})
        return torch.cat([f.values().flatten(-2), f(x)], -1)

    torch.testing.assert_close(
        both(z, lengths), torch.stack([both(*one) for one in zip(z, lengths, strict=True)])
    )
    torch.testing.assert_close(both(z, lengths), torch.func.vmap(both)(z, lengths))
    assert torch.autograd.gradcheck(both, [each.requires_grad_() for each in (z, lengths, x)], fast_mode=True)


def test_a_path_on_the_whole_sphere_takes_any_grid():
    f = harmonics(rf.MaternKernel(2.5, 1.5), rf.Sphere(2.0), mean=lambda x: x[:, 0]).sample((2,))
    for grid in (rf.LonLatGrid((5, 3), 2.0), rf.LonLatGrid((20, 41), 2.0)):
        torch.testing.assert_close(f(grid), f(grid.points).unflatten(1, grid.shape))


@pytest.mark.parametrize("count", [0, 2100])
def test_the_laplacian_multiplies_each_degree_also_at_the_poles(count):
    field = harmonics(rf.RBFKernel(1.5), rf.Sphere(3.0), derivatives=2)
    f, x = field.sample(), torch.cat([awkward(3.0), scattered(count, 3.0)])
    degrees = (torch.arange(field.num_coefficients) + 0.5).sqrt().floor()
    g = field.path(-degrees * (degrees + 1) / 9 * f.coefficients)
    torch.testing.assert_close(f(x, rf.Laplacian()), g(x), rtol=0, atol=1e-6)
    along = torch.linalg.cross(x, torch.randn_like(x)) * 1e-5
    slopes = f(x, rf.Gradient())
    assert (slopes * x).sum(1).abs().max() < 1e-9
    torch.testing.assert_close((slopes * along).sum(1), (f(x + along) - f(x - along)) / 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "kind", [rf.MaternKernel, pytest.param(rf.SphereMaternKernel, marks=pytest.mark.slow)]
)
def test_tol_covers_the_derivatives_that_were_asked_for(kind):
    check_promise(harmonics(kind(4.5, 3.0), rf.Sphere(2.0), derivatives=2, tol=1e-2))


@pytest.mark.parametrize("method", ["spherical_harmonics", "newton", "fft"])
def test_operators_are_those_of_the_surface_for_every_method(method):
    """A linear function is an eigenfunction, and the variance of the slopes tells whether a normal part was left."""
    slope, x = torch.tensor([1.0, -2.0, 0.5]), awkward(2.0)
    field = rf.RandomField(
        rf.RBFKernel(2.0), rf.Sphere(2.0), mean=lambda x: x @ slope, method=method, derivatives=1
    )
    f, tangent = field.path(torch.zeros(field.num_coefficients)), slope - x * (x @ slope)[:, None] / 4
    torch.testing.assert_close(f(x, rf.Gradient()), tangent)
    torch.testing.assert_close(f(x, rf.Laplacian()), -(x @ slope) / 2)
    torch.testing.assert_close(f(x, rf.Elliptic(2.0, slope, 1.0)), 2 * (x @ slope) + tangent @ slope)
    slopes = drawn_covariance(field, lambda f: f(x[-1:], rf.Gradient())[0])
    torch.testing.assert_close(slopes, (torch.eye(3) - x[-1].outer(x[-1]) / 4) / 4, rtol=0, atol=5e-4)
    f, moving = field.sample(), x.clone().requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(f(moving).sum(), moving)[0], f(x, rf.Gradient()))


def test_compositions_stay_on_the_surface():
    x = awkward(2.0)
    twice = rf.Surface(rf.Laplacian() @ rf.Laplacian()).at(x).apply_to(lambda x: x[:, 0] * x[:, 2])
    torch.testing.assert_close(twice, (6 / 4) ** 2 * x[:, 0] * x[:, 2])


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: rf.SphericalKernel(1.5),
        lambda: having(kernels.PiecewisePolynomialKernel(1), lengthscale=1.2),
        lambda: rf.SphereMaternKernel(1.5, 0.8) * rf.RBFKernel(2.0) + kernels.ConstantKernel(),
        lambda: rf.scaled(rf.SphereMaternKernel(0.9, torch.tensor([[[1.5]], [[9.0]]])), 1e-12),
        lambda: rf.MaternKernel(1.5, 0.8) + rf.scaled(rf.NuggetKernel(), 0.1),
    ],
)
def test_other_isotropic_kernels(kernel):
    check_promise(harmonics(kernel(), rf.LonLatGrid((7, 11))))


def test_the_sphere_matern_has_its_series():
    field, x = harmonics(rf.SphereMaternKernel(2.0, 0.6), rf.Sphere(), tol=1e-5), awkward()
    wanted = legendre_series(sphere_matern_variances(2.0, 0.6), x, x)
    assert 5e-6 < (drawn_covariance(field, lambda f: f(x)) - wanted).abs().max() <= 1e-5


UNEVEN = [
    lambda: rf.NonstationaryKernel(rf.MaternKernel(1.5), lambda x: 0.8 + 0.2 * x[:, 2]),
    lambda: rf.MaternKernel(1.5, [0.8, 0.8, 0.8]),
    lambda: having(kernels.PeriodicKernel(), period_length=3.0),
]


@pytest.mark.parametrize("kernel", UNEVEN)
def test_other_kernels_go_to_the_sparse_newton_basis(kernel):
    field = rf.RandomField(kernel(), rf.LonLatGrid((8, 15)))
    assert field.report.method == "sparse_newton"
    check_promise(field)
    with pytest.raises(ValueError, match="isotropic"):
        rf.RandomField(kernel(), rf.Sphere(), method="spherical_harmonics")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "kernel", "law"),
    [
        (rf.Sphere(), UNEVEN[0], "normal"),
        (rf.LonLatGrid((56, 112)), lambda: rf.MaternKernel(1.5, 0.3), "laplace"),
    ],
)
def test_the_sparse_basis_fills_the_surface(domain, kernel, law):
    field = rf.RandomField(kernel(), domain, coefficients=law)
    assert field.report.method == "sparse_newton" and field.num_coefficients < 12_000
    check_promise(field)


@pytest.mark.slow
def test_a_degree_past_the_limit_is_refused_or_left_to_another_method():
    kernel, grid = rf.MaternKernel(1.5, 1e-4), rf.LonLatGrid((8, 16))
    for domain in (rf.Sphere(), grid):
        with pytest.raises(rf.ToleranceError, match="highest degree"):
            rf.RandomField(kernel, domain, method="spherical_harmonics")
    check_promise(rf.RandomField(kernel, grid))
