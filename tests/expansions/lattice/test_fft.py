import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import torchrf as rf
from tests.battery import check_promise, path_covariance
from tests.jobs import having, rbf
from torchrf._core.work import allowance


def rotated(nu, lengthscales, angle):
    return rf.AnisotropicKernel.from_angles(rf.MaternKernel(nu), lengthscales, [angle])


HARD_GRIDS = {
    "long": (lambda: rf.MaternKernel(1.5, 10.0), (128, 128)),
    "long and rough": (lambda: rf.MaternKernel(0.25, 10.0), (101, 67)),
    "long and smooth": (lambda: rbf(10.0), (64, 64)),
    "long in 3-D": (lambda: rf.MaternKernel(0.5, 3.0), (23, 19, 17)),
    "long in 1-D": (lambda: rf.MaternKernel(0.7, 10.0), (10007,)),
    "smooth": (lambda: rbf(0.2), (97, 128)),
    "nearly smooth": (lambda: rf.MaternKernel(50.0, 0.3), (64, 64)),
    "rough": (lambda: rf.MaternKernel(0.25, 0.1), (127, 131)),
    "very rough": (lambda: rf.MaternKernel(0.1, 0.3), (40, 40)),
    "white": (lambda: rf.MaternKernel(1.5, 1e-4), (32, 32)),
    "heavy tail": (lambda: having(kernels.RQKernel(), lengthscale=0.05, alpha=0.3), (64, 50)),
    "long along": (lambda: rf.MaternKernel(1.5, [1.0, 0.04]), (256, 32)),
    "long across": (lambda: rf.MaternKernel(1.5, [0.01, 1.0]), (256, 32)),
    "separable": (lambda: rf.MaternKernel(0.5, 2.0, active_dims=[0]) * rbf(0.1, active_dims=[1]), (50, 60)),
    "with a constant": (lambda: kernels.ConstantKernel() + rf.MaternKernel(0.5, 0.1), (40, 40)),
    "locally periodic": (lambda: kernels.PeriodicKernel() * rf.MaternKernel(0.5, 0.1), (60, 60)),
    "rotated": (lambda: rotated(1.5, [0.3, 0.05], 0.5), (96, 80)),
    "rotated and long": (lambda: rotated(0.5, [10, 3], 2.0), (96, 80)),
    "rotated and smooth": (lambda: rf.AnisotropicKernel.from_angles(rbf(1.0), [5, 0.3], [0.5]), (48, 40)),
    "rotated sum": (
        lambda: rotated(1.5, [4, 1], 0.5) + rf.scaled(rotated(0.5, [0.1, 0.3], 1.0), 9.0),
        (40, 30),
    ),
    "rotated product": (lambda: rotated(1.5, [8, 3], 0.5) * rotated(2.5, [2, 5], 1.3), (40, 30)),
    "rotated times aligned": (lambda: rotated(0.5, [8, 3], 0.5) * rbf(2.0, active_dims=[1]), (40, 30)),
    "short rotated product": (
        lambda: rotated(1.5, [0.2, 0.1], 0.5) * rotated(0.5, [0.1, 0.3], 1.3),
        (40, 30),
    ),
    "two nodes": (lambda: rf.MaternKernel(1.5, 0.7), (2, 2)),
    "one row": (lambda: rf.MaternKernel(1.5, 0.7), (1, 9)),
    "one node": (lambda: rf.MaternKernel(1.5, 0.7), (1,)),
}


@pytest.mark.parametrize("name", HARD_GRIDS)
def test_grids_where_plain_embedding_fails(name, dtype):
    kernel, shape = HARD_GRIDS[name]
    field = rf.RandomField(kernel(), rf.Grid(shape, dtype=dtype), method="fft")
    assert field.num_coefficients <= 6 * field.domain.size + 200
    if name in ("long and rough", "rough", "very rough", "long in 1-D") and dtype == torch.float32:
        # At so sharp a cusp, rounding a node to float32 would itself be an error, so nodes go by index.
        z = torch.zeros(2, field.num_coefficients, requires_grad=True)
        (rows,) = torch.autograd.grad(field.path(z).values().flatten(1).diagonal().sum(), z)
        x = rf.Grid(shape, dtype=torch.float64).points[:2]
        torch.testing.assert_close(
            rows.double() @ rows.double().T, field.kernel(x).to_dense(), rtol=0, atol=1e-3
        )
    else:
        check_promise(field)


@example(nu=0.21875, log_lengthscales=[0, 0, 0], shape=[4], log_tol=-7)
@example(nu=0.3, log_lengthscales=[1, -1.2, 0], shape=[11, 5], log_tol=-3)
@example(nu=6.3, log_lengthscales=[0.8, -1.2, 0], shape=[7, 12, 3], log_tol=-8)
@given(
    nu=st.floats(0.2, 8),
    log_lengthscales=st.lists(st.floats(-2, 1), min_size=3, max_size=3),
    shape=st.lists(st.integers(1, 14), min_size=1, max_size=3),
    log_tol=st.integers(-8, -2),
)
def test_any_matern_on_any_grid(nu, log_lengthscales, shape, log_tol):
    kernel = rf.MaternKernel(nu, [10**value for value in log_lengthscales[: len(shape)]])
    check_promise(rf.RandomField(kernel, rf.Grid(shape, dtype=torch.float64), method="fft", tol=10**log_tol))


@pytest.mark.parametrize(
    ("nu", "lengthscale", "dim", "tol"),
    [
        (1.5, 0.1, 2, 1e-3),
        (0.5, 0.1, 1, 1e-3),
        (1.0, 0.5, 2, 1e-3),
        (1.5, 0.4, 3, 1e-3),
        (4.5, 0.2, 2, 1e-7),
        (2.5, 20.0, 2, 1e-3),
    ],
)
def test_between_the_nodes(nu, lengthscale, dim, tol, double):
    check_promise(
        rf.RandomField(rf.MaternKernel(nu, lengthscale), rf.Box([0] * dim, 1), method="fft", tol=tol)
    )


def test_a_periodic_grid_wraps_without_renormalising(double):
    """On a circle the exponential kernel wraps to cosh((r − L/2)/ℓ) / sinh(L/2ℓ)."""
    grid = rf.Grid(50, 0, 2, periodic=True)
    field = rf.RandomField(rf.MaternKernel(0.5, 7.0), grid, method="fft")
    wanted = torch.cosh((torch.cdist(grid.points, grid.points) - 1) / 7) / np.sinh(1 / 7)
    torch.testing.assert_close(path_covariance(field, grid.points), wanted, rtol=field.report.error, atol=0)
    assert field.truncation_variance(grid.points).abs().max() <= 1e-3 * wanted.max()
    f, x = field.sample(), 2 * torch.rand(20)
    torch.testing.assert_close(f(x - 6), f(x))


def test_between_nodes_a_path_is_the_cubic_spline(double):
    f, x = (
        rf.RandomField(rf.MaternKernel(2.5, 0.2), rf.Grid(31, periodic=True), method="fft").sample(),
        torch.rand(50),
    )
    values = f.values().cpu().numpy()
    spline = CubicSpline(np.linspace(0, 1, 32), np.append(values, values[0]), bc_type="periodic")
    np.testing.assert_allclose(f(x).cpu(), spline(x.cpu()), atol=1e-12)
    np.testing.assert_allclose(f(x, rf.Partial((1,))).cpu(), spline(x.cpu(), 1), atol=1e-10)


def test_many_paths_and_few_take_different_routes_to_the_same_values():
    f, x = (
        rf.RandomField(rf.MaternKernel(1.5, 0.3), rf.Box([0, 0], [1, 2]), method="fft").sample((9,)),
        torch.rand(70_000, 2),
    )
    torch.testing.assert_close(f(x)[4], f[4](x))
    torch.testing.assert_close(f(x), f(x.requires_grad_()).detach())


@pytest.mark.parametrize(
    "points",
    [lambda: torch.rand(5000, 2), lambda: torch.rand(50, 2) * torch.tensor([1, 0]), lambda: torch.rand(1, 3)],
)
def test_point_sets(points):
    check_promise(rf.RandomField(rf.MaternKernel(1.5, 0.2), points(), method="fft"))


@pytest.mark.parametrize(
    ("kernel", "domain", "error", "message"),
    [
        (kernels.LinearKernel, rf.Grid((8, 8)), ValueError, "stationary"),
        (rf.MaternKernel, rf.Grid((3, 3, 3, 3)), ValueError, "3 dimensions"),
        (
            lambda: rf.MaternKernel(0.5, 0.1),
            rf.Box([0, 0], [1, 1]),
            rf.ToleranceError,
            "reached an error of.*Raise tol",
        ),
        (kernels.PeriodicKernel, rf.Grid(8, periodic=True), rf.ToleranceError, "decays too slowly"),
        (
            lambda: rbf(0.1, active_dims=[0]),
            rf.Grid((8, 8), periodic=True),
            rf.ToleranceError,
            "decays too slowly",
        ),
    ],
)
def test_refusals(kernel, domain, error, message):
    with pytest.raises(error, match=message):
        rf.RandomField(kernel(), domain, method="fft")


@pytest.mark.parametrize("domain", [rf.Grid((200, 150)), rf.Box([0, 0], [1, 2]), rf.Grid((9, 1, 7))])
def test_products_over_the_axes_need_few_functions(domain):
    kernel = rf.scaled(having(kernels.PeriodicKernel(), lengthscale=0.8, period_length=0.37), 3.0)
    field = rf.RandomField(kernel, domain, method="fft")
    assert field.num_coefficients < 200
    check_promise(field)


@pytest.mark.parametrize("method", ["fft", "convolution"])
@pytest.mark.parametrize("nu", [0.4, 0.5, 0.8])
def test_the_report_covers_pairs_that_straddle_a_node(method, nu, double):
    kernel = rf.MaternKernel(nu, 6.0)
    field, x = rf.RandomField(kernel, rf.Box(0, 0.52), method=method, tol=2e-3), torch.linspace(0.2, 0.3, 120)
    error = (path_covariance(field, x[:, None]) - kernel(x).to_dense()).abs().max()
    assert error <= min(field.tol, 1.05 * field.report.error)


@pytest.mark.parametrize("envelope", [None, rbf(72.0), rbf(500.0), rbf(1e5), rf.MaternKernel(0.5, 3000.0)])
def test_a_year_of_hours_under_a_periodic_kernel_takes_little_work(envelope, double):
    daily = having(kernels.PeriodicKernel(), lengthscale=1.0, period_length=24.0)
    with allowance(0.15):
        field = rf.RandomField(daily if envelope is None else daily * envelope, rf.Grid(8760, 0, 8759))
    assert field.num_coefficients < 100 or "by FFT" in field.report.reason
    check_promise(field)


def test_a_rotated_product_on_a_box_has_gradients_in_its_matrix(double):
    kernel = rotated(2.5, [3.0, 1.0], 0.5) * rbf(4.0) + rotated(3.5, [0.7, 2.0], 1.0)
    field = rf.RandomField(kernel, rf.Box([0, 0], [1, 1]), method="fft", tol=1e-4)
    check_promise(field)
    x, parameters = torch.rand(6, 2), [p for p in kernel.parameters() if p.requires_grad]
    drawn, wanted = (
        torch.autograd.grad(matrix.sum(), parameters, allow_unused=True, materialize_grads=True)
        for matrix in (field.covariance(x), kernel(x).to_dense())
    )
    torch.testing.assert_close(drawn, wanted, rtol=0.02, atol=0.01)


@pytest.mark.parametrize(
    "domain",
    [
        lambda dtype: rf.Box([0, -2], [1, 1], dtype=dtype),
        lambda dtype: rf.Box([5e5, 4e6], [5e5 + 1, 4e6 + 3], dtype=dtype),
        lambda dtype: rf.Grid((9, 14), periodic=True, dtype=dtype),
    ],
)
def test_many_points_at_once_get_the_values_of_a_few(domain, dtype):
    domain = domain(dtype)
    paths = rf.RandomField(rf.MaternKernel(1.5, 0.3), domain, method="fft", validate=False).sample((2,))
    # A tenth lies outside on each side, where a path is constant or repeats.
    x = (domain.lower + (1.2 * torch.rand(5000, 2) - 0.1) * (domain.upper - domain.lower)).to(dtype)
    few = torch.cat([paths(part) for part in x.split(2500)], -1)
    torch.testing.assert_close(paths(x), few, rtol=0, atol=200 * torch.finfo(dtype).eps)


def test_one_point_outside_among_many_is_noticed():
    paths, x = rf.RandomField(rf.MaternKernel(), rf.Box([0, 0], [1, 2])).sample(), torch.rand(20_100, 2)
    for place, value in ((12_345, 0), 1.5), ((20_099, 1), -0.5):
        moved = x.clone()
        moved[place] = value
        with pytest.warns(rf.AccuracyWarning, match="1 of 20100 points lie outside"):
            paths(moved)
