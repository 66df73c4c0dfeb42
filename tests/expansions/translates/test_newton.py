import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import lapack

import torchrf as rf
from tests.battery import check_promise, kernel_matrix, path_covariance
from tests.jobs import rbf
from torchrf.expansions import Request
from torchrf.expansions.translates.rank import estimate_rank
from torchrf.kernels import freeze

pytestmark = pytest.mark.usefixtures("double")


def three_quarter_disc(n):
    steps = torch.cartesian_prod(*[torch.arange(n) - n // 2] * 2)
    return steps[(steps.square().sum(1) <= (n // 2) ** 2) & ~(steps < 0).all(1)] / (n // 2)


@pytest.mark.parametrize("options", [{"block": 1}, {}])
def test_the_papers_number_of_centres(options):
    candidates = three_quarter_disc(41)
    assert len(candidates) == 963
    field = rf.RandomField(rf.MaternKernel.sobolev(6, 2), candidates, method="newton", tol=1e-12, **options)
    assert abs(len(field.expansion.centers) - 116) <= 10
    assert field.truncation_variance(candidates).max() <= 1e-12


@pytest.mark.parametrize(("order", "rate"), [(1.5, 0.56), (2.5, 1.70), (4, 3.54), (6, 6.88)])
def test_the_papers_rates(order, rate):
    kernel = rf.MaternKernel.sobolev(order, 2)
    history = rf.RandomField(kernel, three_quarter_disc(101), method="newton", rank=400).expansion.history
    steps = np.arange(len(history))
    fitted = (steps >= 20) & (history.cpu().numpy() > 1e-12)
    assert -np.polyfit(np.log(steps[fitted]), np.log(history.cpu().numpy()[fitted]), 1)[0] == pytest.approx(
        rate, rel=0.05
    )


@pytest.mark.parametrize("options", [{}, {"block": 1}])
def test_strict_order_is_lapacks_pivoted_cholesky(options):
    x = torch.rand(150, 2)
    kernel = rf.scaled(rf.MaternKernel(1.5, 0.4), 3.0)
    factor, pivots, _, _ = lapack.dpstrf(kernel_matrix(kernel, None, x).cpu().numpy(), lower=True)
    field = rf.RandomField(kernel, x, method="newton", rank=40, **options)
    assert torch.equal(field.expansion.centers, x[pivots[:40] - 1])
    np.testing.assert_allclose(field.expansion.history.cpu(), factor.diagonal()[:40] ** 2, rtol=1e-9)
    basis = field.path(torch.eye(40))(x[pivots - 1]).detach().cpu()
    np.testing.assert_allclose(basis.T, np.tril(factor)[:, :40], atol=1e-10)


@pytest.mark.parametrize(
    ("dim", "unit", "kernel", "block"),
    [
        (2, 1.0, lambda: rf.MaternKernel(1.5, 0.1), 96),
        (3, 1e4, lambda: rf.scaled(rf.MaternKernel(0.5, 5e3), 1e-6), 20),
        (2, 1e-3, lambda: rbf(7e-5), 500),
    ],
)
def test_lazy_blocks_keep_the_strict_order(dim, unit, kernel, block):
    x, kernel = unit * torch.rand(5000, dim), kernel()
    field = rf.RandomField(kernel, x, method="newton", rank=350, block=block)
    with torch.no_grad():
        translates = kernel(field.expansion.centers, x).to_dense()
        factor = torch.linalg.cholesky(kernel(field.expansion.centers).to_dense())
    # What every point misses after each step, by a dense solve.
    missing = factor[0, 0] ** 2 - torch.linalg.solve_triangular(
        factor, translates, upper=False
    ).square().cumsum(0)
    largest = missing.amax(1)
    torch.testing.assert_close(factor.diagonal()[1:] ** 2, largest[:-1], rtol=1e-7, atol=0)
    torch.testing.assert_close(field.expansion.history[1:], largest[:-1], rtol=1e-7, atol=0)
    assert field.report.error == pytest.approx(float(largest[-1] / factor[0, 0] ** 2), rel=1e-5)


@pytest.mark.parametrize(
    ("domain", "kernel"),
    [
        (lambda: rf.Box([0, 0], [1, 1]), lambda: rf.MaternKernel(1.5, 0.8)),
        (lambda: rf.Box(0, 1), lambda: rf.MaternKernel(0.5, 5.0)),
        (lambda: rf.Box([0] * 5, 1), lambda: rbf(1.2)),
        (lambda: rf.Ball([0, 0, 0], 1), lambda: rbf(0.8)),
        (
            lambda: rf.Region(rf.Box([-1, -1], 1), lambda x: (x.norm(dim=1) <= 1) & (x.amax(1) >= 0)),
            lambda: rf.MaternKernel(2.5, 0.5),
        ),
    ],
)
def test_tol_holds_between_the_candidates(domain, kernel):
    field = rf.RandomField(kernel(), domain(), method="newton")
    x = field.domain.project(
        torch.lerp(field.domain.lower, field.domain.upper, 1.2 * torch.rand(40_000, field.domain.dim) - 0.1)
    )
    x = x[field.domain.contains(x)]
    with torch.no_grad():
        missing = 1 - field.path(torch.eye(field.num_coefficients))(x).square().sum(0)
    assert missing.max() <= min(1e-3, 2 * field.report.error)


def test_more_points_than_are_searched_whole():
    x = torch.rand(60_000, 2) ** 3
    field = rf.RandomField(rbf(0.3), x, method="newton")
    with torch.no_grad():
        missing = 1 - field.path(torch.eye(field.num_coefficients)).values().square().sum(0)
    assert missing.max() <= field.report.error <= 1e-3 and field.report.is_bound


def test_a_fixed_rank_states_its_error():
    field = rf.RandomField(rf.MaternKernel(0.5, 0.1), rf.Box([0, 0], [1, 1]), method="newton", rank=30)
    assert field.num_coefficients == 30 and field.report.error > 0.5
    check_promise(field)


def test_a_hopeless_tol_is_given_up_early():
    with pytest.raises(rf.ToleranceError, match=r"reached an error of 0\.\d+.*512 centres.*rank="):
        rf.RandomField(rf.MaternKernel(0.5, 0.1), rf.Box([0, 0], [1, 1]), method="newton")


@pytest.mark.parametrize("method", ["newton", "cholesky", "eigen"])
@given(
    seed=st.integers(0, 1000),
    count=st.integers(1, 40),
    dim=st.integers(1, 4),
    lengthscale=st.floats(0.05, 50),
)
def test_singular_matrices_and_duplicates(method, seed, count, dim, lengthscale):
    x = torch.tensor(np.random.default_rng(seed).random((count, dim))).repeat(2, 1)
    field = rf.RandomField(rbf(lengthscale), x, method=method, tol=1e-9)
    assert (
        path_covariance(field, x) - torch.exp(-torch.cdist(x, x).square() / 2 / lengthscale**2)
    ).abs().max() <= 1e-9
    values = field.sample().values()
    torch.testing.assert_close(values[:count], values[count:], rtol=0, atol=1e-7)


def test_cholesky_is_the_plain_factor_and_eigen_the_plain_spectrum():
    x, kernel = torch.rand(30, 2), rf.MaternKernel(0.5, 0.4)
    matrix = kernel_matrix(kernel, None, x).cpu().numpy()
    factor = rf.RandomField(kernel, x, method="cholesky").path(torch.eye(30)).values().detach().cpu()
    np.testing.assert_allclose(factor.T, np.linalg.cholesky(matrix), atol=1e-12)
    modes = rf.RandomField(kernel, x, method="eigen").path(torch.eye(30)).values().detach().cpu()
    np.testing.assert_allclose(modes @ modes.T, np.diag(np.linalg.eigvalsh(matrix)[::-1]), atol=1e-11)


@pytest.mark.parametrize(
    ("nu", "dim", "shortest", "tol"), [(1.5, 9, 3, 1e-2), (2.5, 6, 2, 1e-3), (30, 12, 3, 1e-3)]
)
def test_the_rank_is_foreseen_in_many_dimensions(nu, dim, shortest, tol):
    kernel, box = (
        rf.MaternKernel(nu, torch.linspace(shortest, 8, dim), ard_num_dims=dim),
        rf.Box([0] * dim, 1),
    )
    rank = rf.RandomField(kernel, box, method="newton", tol=tol).num_coefficients
    with torch.no_grad():
        member = freeze(kernel)
        assert rank / 2 < estimate_rank(member, Request((member,), box, tol)) < 2 * rank


def test_neighbours_hold_on_a_grid_that_is_only_sampled():
    grid = rf.Grid((210, 200))
    field = rf.RandomField(rbf(0.4), grid, method="newton")
    with torch.no_grad():
        basis = field.path(torch.eye(field.num_coefficients)).values()
    assert (1 - basis.square().sum(0)).max() <= field.report.error <= 1e-3 and field.report.is_bound
    for axis, step in enumerate(grid.spacing):
        wanted = -2 * np.expm1(-((step / 0.4) ** 2) / 2)
        assert (basis.diff(dim=axis + 1).square().sum(0) / wanted - 1).abs().max() <= 0.01
