import copy
import math

import gpytorch
import pytest
import torch

import torchrf as rf
from tests.battery import check_points, check_promise, path_covariance, relative_error

pytestmark = pytest.mark.usefixtures("double")

both_methods = pytest.mark.parametrize("method", ["convolution", "haar"])


def matern(nu=1.5, lengthscale=0.1):
    return rf.MaternKernel(nu=nu, lengthscale=lengthscale)


def square():
    return rf.Box([0, 0], [1, 1])


class Bump(torch.nn.Module):
    """A Gaussian off the origin, so that it is neither even nor positive definite."""

    def __init__(self, width=0.1):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(width))

    def forward(self, lags):
        return (-(lags - 0.05).square().sum(1) / (2 * self.width**2)).exp()


def bump_covariance(x, width):
    return (math.sqrt(math.pi) * width) ** x.shape[1] * (-torch.cdist(x, x).square() / (4 * width**2)).exp()


@pytest.mark.parametrize("cells", [16, 50, 128])
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_the_variance_does_not_depend_on_the_resolution(nu, cells):
    field = rf.RandomField(rf.scaled(matern(nu), 3.0), square(), cell=1 / cells)
    assert (field.report.method, field.expansion.cell) == ("convolution", (1 / cells, 1 / cells))
    centres = torch.tensor([[0.0, 0.0], [0.5, 0.5], [1.0, 0.5]])
    assert path_covariance(field, centres).diagonal() == pytest.approx([3.0] * 3, rel=1e-3)


@pytest.mark.parametrize(
    ("domain", "cell"),
    [
        (square(), (1 / 32, 0.07)),
        (rf.Grid((33, 20)), 1 / 16),
        (rf.Grid((17, 17)), 1 / 64),
        (rf.Grid(16, periodic=True), 1 / 8),
        (rf.Grid((8, 8), periodic=True), 1 / 24),
    ],
)
def test_the_error_of_given_cells_is_stated(domain, cell):
    field = rf.RandomField(matern(), domain.to(torch.float64), cell=cell)
    check_promise(field)
    if isinstance(domain, rf.Grid):
        f = field.sample((2,))
        torch.testing.assert_close(f.values().flatten(1), f(field.domain.points))


def test_the_filter_is_the_convolution_root():
    """On a line, exp(−r) * exp(−r) = (1 + r) exp(−r)."""
    scale, x = 0.05, torch.linspace(0, 1, 41)
    field = rf.RandomField(rf.MaternKernel.sobolev(2, 1, scale), rf.Box(0, 1), cell=1e-3)
    unit = torch.zeros(field.num_coefficients).index_fill(0, torch.tensor(510), 1)
    wanted = math.sqrt(1e-3 / scale) * (-(x - 0.51).abs() / scale).exp()
    torch.testing.assert_close(field.path(unit)(x), wanted, rtol=0, atol=1e-3 * wanted.max().item())


@both_methods
@pytest.mark.parametrize(
    "domain", [rf.Box(0, 1), square(), rf.Grid((20, 12)), rf.Grid((12, 1)), rf.Grid(24, periodic=True)]
)
@pytest.mark.parametrize("smoother", [matern(0.5, 0.08), rf.WendlandKernel(1, 4, 0.3)])
def test_a_kernel_as_smoother_keeps_the_promise(smoother, domain, method):
    check_promise(rf.RandomField(None, domain.to(torch.float64), method=method, smoother=smoother))


@both_methods
@pytest.mark.parametrize("domain", [rf.Box(0, 1), square(), rf.Grid((9, 8, 7))])
def test_a_module_as_smoother_keeps_the_promise(domain, method):
    field = rf.RandomField(None, domain.to(torch.float64), method=method, smoother=Bump(0.15))
    x = check_points(field.domain, 12)
    error = relative_error(path_covariance(field, x), bump_covariance(x, 0.15))
    assert error / 2 <= field.report.error <= 1e-3
    assert error <= 1e-3


def test_each_coefficient_carries_the_smoother_itself():
    smoother, x = Bump(), torch.linspace(0, 1, 101)[:, None]
    field = rf.RandomField(None, rf.Box(0, 1), smoother=smoother, cell=0.01)
    unit = torch.zeros(field.num_coefficients).index_fill(0, torch.tensor(40), 1)
    torch.testing.assert_close(field.path(unit)(x), 0.1 * smoother(x - 0.4), rtol=0, atol=2e-5)


def test_a_smoother_with_jumps_gives_the_triangle():
    field = rf.RandomField(None, rf.Grid(21), smoother=lambda t: (t[:, 0].abs() < 0.123).double())
    x = field.domain.points
    assert relative_error(path_covariance(field, x), (0.246 - torch.cdist(x, x)).clamp(min=0)) <= 1e-3


def test_a_smoother_that_does_not_decay_needs_a_reach():
    with pytest.raises(rf.ToleranceError, match="reach="):
        rf.RandomField(None, rf.Box(0, 1), smoother=lambda t: 2 + 0 * t)
    field = rf.RandomField(None, rf.Box(0, 1), smoother=lambda t: 2 + 0 * t, reach=0.25)
    assert field.covariance([0.4]).item() == pytest.approx(4 * 0.25 * 256 / 315, rel=1e-3)


@both_methods
def test_a_smoother_is_learnable(method):
    smoother, x = Bump(), torch.tensor([[0.3], [0.45]])
    field = rf.RandomField(
        None, rf.Box(0, 1), method=method, smoother=smoother, ranges={"width": (0.08, 0.15)}
    )
    assert field.smoother is smoother and list(field.parameters()) == [smoother.width]
    (slope,) = torch.autograd.grad(field.covariance(x).sum(), smoother.width)
    (wanted,) = torch.autograd.grad(bump_covariance(x, smoother.width).sum(), smoother.width)
    assert slope.item() == pytest.approx(wanted.item(), rel=5e-3)

    z, widths = torch.randn(2, field.num_coefficients), torch.tensor([0.09, 0.14], requires_grad=True)
    together = field.path(z, {"smoother.width": widths})(x)
    torch.testing.assert_close(together[1], field.path(z[1], {"width": widths[1]})(x))
    assert torch.autograd.gradcheck(lambda value: field.path(z, {"width": value})(x), widths)


def test_a_smoother_that_outgrows_its_plan_is_planned_anew():
    smoother, x = Bump(0.05), torch.tensor([[0.0], [0.4], [1.0]])
    field = rf.RandomField(None, rf.Box(0, 1), smoother=smoother)
    f = field.sample()
    before = f(x)
    smoother.width.data.fill_(0.3)
    field.sample()
    assert relative_error(path_covariance(field, x), bump_covariance(x, 0.3)) <= 1e-3
    assert torch.equal(copy.deepcopy(f)(x), before)


def test_a_kernel_beside_the_smoother_must_agree_with_it():
    root, line = rf.MaternKernel.sobolev(1, 1, 0.1), rf.Grid(20)
    for kernel in (rf.ConvolutionKernel(root), rf.scaled(rf.MaternKernel.sobolev(2, 1, 0.1), 0.1)):
        check_promise(rf.RandomField(kernel, line, smoother=root))
    with pytest.warns(rf.AccuracyWarning, match="kernel=None"):
        rf.RandomField(matern(), line, smoother=root)


@pytest.mark.parametrize(
    ("kernel", "domain", "options", "error", "message"),
    [
        (rf.BrownianKernel(), rf.Box(0, 1), {}, ValueError, "stationary"),
        (matern(), torch.rand(5, 4), {}, ValueError, "3 dimensions"),
        (gpytorch.kernels.PeriodicKernel(), rf.Box(0, 1), {}, rf.ToleranceError, "does not decay"),
        (matern(0.5), square(), {}, rf.ToleranceError, "cannot reach"),
        (matern(), square(), {"cell": -1.0}, ValueError, "cell"),
        (matern(), square(), {"cell": [0.1] * 3}, ValueError, "cell"),
        (matern(), square(), {"cell": 1e-6}, rf.errors.MemoryLimitError, "memory"),
        (matern(), rf.Grid(8, periodic=True), {"cell": 0.3}, ValueError, "divide"),
        (matern(), square(), {"reach": 0.3}, ValueError, "smoother="),
        (None, square(), {}, TypeError, "kernel"),
        (None, square(), {"smoother": 0.3}, TypeError, "smoother"),
        (None, square(), {"smoother": lambda t: t}, ValueError, "must map"),
        (None, square(), {"smoother": lambda t: t[:, 0] * math.nan}, ValueError, "finite"),
        (None, square(), {"smoother": matern(), "reach": 0.3}, ValueError, "reach"),
    ],
)
def test_refusals(kernel, domain, options, error, message):
    with pytest.raises(error, match=message):
        rf.RandomField(kernel, domain, method="convolution", **options)
