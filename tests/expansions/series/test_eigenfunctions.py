import pytest
import torch

import torchrf as rf
from tests.battery import check_promise, path_covariance, relative_error
from torchrf.kernels import ShiftedLaplacianKernel

BOUNDARIES = ["periodic", "dirichlet", "neumann"]
BOX = rf.Box([0, -1], [1.5, 0])
JOBS = {
    "line": lambda dtype: (rf.Grid(37, -1, 2, dtype=dtype), {"alpha": 1.0, "tau": 2.0}),
    "grid": lambda dtype: (rf.Grid((13, 8), [0, -1], [1.5, 0], dtype=dtype), {"alpha": 2.5, "tau": 7.0}),
    "cube": lambda dtype: (rf.Grid((5, 4, 6), 0, 0.8, dtype=dtype), {"alpha": 4.0, "sigma": 50.0}),
    "batch": lambda dtype: (rf.Box(0, 2, dtype=dtype), {"tau": [1.0, 9.0], "batch_shape": (2,)}),
}


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("job", JOBS)
def test_the_promise(job, boundary, dtype):
    domain, options = JOBS[job](dtype)
    field = rf.RandomField(
        rf.scaled(ShiftedLaplacianKernel(domain, boundary=boundary, **options), 2.0), domain
    )
    assert field.report.method == "eigenfunctions"
    check_promise(field)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_promise_for_derivatives_inside_the_box(boundary, double):
    kernel = ShiftedLaplacianKernel(BOX, alpha=4.0, boundary=boundary)
    check_promise(rf.RandomField(kernel, rf.Ball([0.7, -0.5], 0.45), derivatives=1, method="eigenfunctions"))


def test_a_periodic_grid_does_not_wrap_the_kernel_again(double):
    grid = rf.Grid((9, 12), 0, [3, 4], periodic=True)
    kernel = ShiftedLaplacianKernel(grid, alpha=3.0, tau=1.0, zero_mean=True)
    field = rf.RandomField(kernel, grid)
    assert (
        relative_error(path_covariance(field, grid.points), kernel(grid.points).to_dense().detach()) <= 1e-3
    )
    with pytest.raises(ValueError, match="sides"):
        rf.RandomField(kernel, rf.Grid((9, 12), periodic=True))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("shape", "modes"), [((1201,), 3000), ((2000,), 700), ((400, 3), 400), ((6, 9), 20)])
def test_transforms_agree_with_the_sum_at_points(shape, modes, boundary, double):
    grid = rf.Grid(shape, 1.0, 3.0)
    f = rf.RandomField(ShiftedLaplacianKernel(grid, 1.2, boundary=boundary), grid, modes=modes).sample((2,))
    torch.testing.assert_close(f.values().flatten(1)[:, ::7], f(grid.points[::7]), rtol=0, atol=1e-11)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_coefficients_mean_the_same_function_at_any_resolution(boundary, double):
    kernel = ShiftedLaplacianKernel(BOX, alpha=3.0, boundary=boundary)
    grids = [rf.Grid((n, n), BOX.lower, BOX.upper) for n in (9, 65)]
    coarse, fine = (rf.RandomField(kernel, grid, modes=20) for grid in grids)
    z = torch.randn(coarse.num_coefficients)
    torch.testing.assert_close(fine.path(z).values()[::8, ::8], coarse.path(z).values())
    finer = rf.RandomField(kernel, grids[1], modes=33)
    padded = torch.nn.functional.pad(z, (0, finer.num_coefficients - len(z)))
    torch.testing.assert_close(finer.path(padded).values(), fine.path(z).values())


def test_paths_meet_their_boundary_conditions(double):
    edge = BOX.boundary(11)

    def path(boundary):
        return rf.RandomField(
            ShiftedLaplacianKernel(BOX, 4.0, 3.0, 80.0, boundary), BOX, derivatives=1
        ).sample()

    assert path("dirichlet")(edge).abs().max() < 1e-12
    assert (path("neumann")(edge, rf.Gradient()) * BOX.normal(edge)).sum(-1).abs().max() < 1e-12
    torch.testing.assert_close(*path("periodic")([[0, -0.3], [1.5, -0.3]]))


def test_gradients_are_those_of_the_kernel(double):
    grid = rf.Grid(9)
    kernel = ShiftedLaplacianKernel(grid, alpha=3.0, boundary="neumann")
    field = rf.RandomField(kernel, grid, tol=1e-9)
    values = field.path(torch.eye(field.num_coefficients)).values()
    weights = torch.randn(9, 9)
    found, wanted = (
        torch.autograd.grad((weights * matrix).sum(), list(kernel.parameters()))
        for matrix in (values.T @ values, kernel(grid.points).to_dense())
    )
    torch.testing.assert_close(found, wanted, rtol=1e-6, atol=0)


@pytest.mark.needs_recent_torch
def test_it_compiles_and_maps():
    grid = rf.Grid((6, 5))
    field = rf.RandomField(ShiftedLaplacianKernel(grid, alpha=3.0), grid)
    z, x = torch.randn(3, field.num_coefficients), torch.rand(4, 2)

    def both(z):
        return field.path(z).values(), field.path(z)(x)

    torch.testing.assert_close(torch.vmap(both)(z), both(z))
    torch.testing.assert_close(torch.compile(both, fullgraph=True, backend="eager")(z), both(z))


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (rf.MaternKernel(), {}, "needs a ShiftedLaplacianKernel"),
        (ShiftedLaplacianKernel(rf.Box([0, 0], [1, 0.5]), boundary="neumann"), {}, "beyond the kernel's box"),
        (ShiftedLaplacianKernel(rf.Box([0, 0], [1, 1])), {"modes": 0}, "modes"),
        (ShiftedLaplacianKernel(rf.Box([0, 0], [1, 1]), alpha=1.05), {"memory_limit": 2**24}, "modes="),
    ],
)
def test_refusals(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        rf.RandomField(kernel, rf.Grid((8, 8)), method="eigenfunctions", **options)


def test_the_series_grows_through_an_error_that_stays_level():
    """Until the series nears the grid's resolution, differences of neighbours are all but missing."""
    grid = rf.Grid(20_000, dtype=torch.float64)
    field = rf.RandomField(
        ShiftedLaplacianKernel(grid, alpha=1.0, tau=2000.0), grid, method="eigenfunctions", tol=0.05
    )
    x = grid.points[:8]
    wanted = field.kernel(x).to_dense()
    assert (field.covariance(x) - wanted).abs().max() <= 0.05 * wanted.max()
