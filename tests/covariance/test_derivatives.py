"""Operators on kernels, against high-precision differentiation."""

import functools

import gpytorch
import mpmath
import pytest
import torch
from gpytorch import kernels as gk

import torchrf as rf
from torchrf.errors import AccuracyWarning, SmoothnessError
from torchrf.kernels import freeze

pytestmark = pytest.mark.usefixtures("double")

SCALES = [0.7, 1.6]


def squared(u, v):
    return (u / SCALES[0]) ** 2 + (v / SCALES[1]) ** 2


def matern(nu):
    def formula(u, v):
        z = mpmath.sqrt(2 * nu * squared(u, v))
        return 2 * (z / 2) ** nu * mpmath.besselk(nu, z) / mpmath.gamma(nu) if z else mpmath.mpf(1)

    return formula


def wendland(u, v):
    s = squared(u, v)
    return (1 - s) ** 11.75 * mpmath.hyp2f1(3.5, 4, 12.75, 1 - s) / mpmath.hyp2f1(3.5, 4, 12.75, 1)


def rbf(u, v):
    return mpmath.exp(-squared(u, v) / 2)


def rq(u, v):
    return (1 + squared(u, v) / 3) ** -1.5


def periodic(u, v):
    return mpmath.exp(-2 * sum(mpmath.sinpi(t / 2) ** 2 / s for t, s in zip((u, v), SCALES, strict=True)))


def theirs(kind, *args, **values):
    return kind(*args, ard_num_dims=2).initialize(lengthscale=torch.tensor(SCALES), **values)


# A kernel, its formula in the lag, and a multi-index of the highest order that it allows, up to 4.
CASES = {
    "matern-4.5": (lambda: rf.MaternKernel(4.5, SCALES), matern(4.5), (3, 1)),
    "matern-4.3": (lambda: rf.MaternKernel(4.3, SCALES), matern(mpmath.mpf(4.3)), (4, 0)),
    "matern-3": (lambda: rf.MaternKernel(3, SCALES), matern(3), (0, 2)),
    "matern-1.2": (lambda: rf.MaternKernel(1.2, SCALES, learn_nu=True), matern(mpmath.mpf(1.2)), (1, 0)),
    "wendland": (lambda: rf.WendlandKernel(4.75, 7, SCALES), wendland, (0, 4)),
    "gpytorch-matern": (lambda: theirs(gk.MaternKernel, 2.5), matern(2.5), (1, 1)),
    "rbf": (lambda: theirs(gk.RBFKernel), rbf, (2, 2)),
    "composite": (
        lambda: (
            rf.scaled(theirs(gk.RQKernel, alpha=1.5), 3) * theirs(gk.PeriodicKernel, period_length=2.0)
            + theirs(gk.RBFKernel)
        ),
        lambda u, v: 3 * rq(u, v) * periodic(u, v) + rbf(u, v),
        (1, 3),
    ),
}


@functools.cache
def exact_derivative(name, u, v):
    _, formula, index = CASES[name]
    with mpmath.workdps(20):
        return float(
            mpmath.diff(formula, [u, v], [2 * k for k in index], h=mpmath.mpf(10) ** -28, addprec=45)
        )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("r", [0, 1e-12, 1e-5, 0.4])
def test_against_mpmath(name, r, dtype):
    build, _, index = CASES[name]
    kernel = rf.OperatorKernel(build(), rf.Partial(index)).to(dtype)
    x, origin = torch.tensor([[0.6 * r, -0.8 * r]]), torch.zeros(1, 2, dtype=dtype)
    value, variance = kernel(x.to(dtype), origin).to_dense(), kernel(origin, diag=True).item()
    tolerance = 1e-10 if dtype == torch.float64 else 1e-5
    assert value.item() == pytest.approx(
        (-1) ** sum(index) * exact_derivative(name, *x[0].tolist()), abs=tolerance * variance
    )
    assert all(g.isfinite().all() for g in torch.autograd.grad(value, list(kernel.parameters())))


@pytest.mark.parametrize("kind", [rf.MaternKernel, gk.MaternKernel])
@pytest.mark.parametrize("r", [0, 1e-12])
def test_variance_of_the_slope_and_its_gradient(kind, r):
    lengthscale = torch.tensor([[0.3]], requires_grad=True)
    covariance = freeze(rf.OperatorKernel(kind(2.5), rf.Partial(1)), {"base_kernel.lengthscale": lengthscale})
    variance = covariance([0.0], [r])
    assert variance.item() == pytest.approx(5 / (3 * 0.3**2), rel=1e-13)
    assert torch.autograd.grad(variance, lengthscale)[0].item() == pytest.approx(
        -10 / (3 * 0.3**3), rel=1e-13
    )


@pytest.mark.parametrize("dim", [1, 3, 6])
def test_variance_of_the_bilaplacian(dim):
    kernel = rf.OperatorKernel(gk.RBFKernel().initialize(lengthscale=0.5), rf.Laplacian() @ rf.Laplacian())
    moment = dim * (dim + 2) * (dim + 4) * (dim + 6)
    assert kernel(torch.rand(1, dim), diag=True).item() == pytest.approx(moment / 0.5**8, rel=1e-13)


def test_cross_covariances_transpose_and_slice():
    base, x, y = rf.MaternKernel(), torch.rand(4, 2), torch.rand(3, 2)
    flux = rf.Directional(torch.randn(4, 2))
    matrix = rf.OperatorKernel(base, flux, rf.Laplacian())(x, y)
    expected = rf.OperatorKernel(base, rf.Laplacian(), flux)(y, x).to_dense()
    torch.testing.assert_close(matrix.mT.to_dense(), expected)
    torch.testing.assert_close(matrix[1:3].to_dense(), expected.mT[1:3])


def test_block_averages_in_chunks():
    offsets, x = 0.1 * torch.randn(40, 2), torch.rand(60, 2)
    covariance, at = freeze(rf.MaternKernel(0.5)), rf.Average(offsets).at(x)
    expected = covariance(at.locations(), at.locations()).reshape(60, 40, 60, 40).mean((1, 3))
    torch.testing.assert_close(covariance(at, at), expected)
    torch.testing.assert_close(covariance.diagonal(at), expected.diagonal())


def test_parameters_of_an_operator_train():
    reaction = torch.nn.Parameter(torch.tensor(2.0))
    kernel = rf.OperatorKernel(rf.MaternKernel(), reaction * rf.Identity())
    kernel(torch.zeros(1, 1), diag=True).backward()
    assert dict(kernel.named_parameters())["coefficients.0"].grad == 4


def test_an_operator_lowers_the_drift_degree():
    slope = freeze(rf.OperatorKernel(rf.PolyharmonicKernel(3), rf.Partial(1), rf.Partial(1)))
    assert (slope.drift_degree, slope.smoothness, slope.stationary, slope.trusted) == (0, 0.5, True, True)
    assert slope([0.0], [2.0]).item() == pytest.approx(-12)


def test_smoothness_is_judged_by_axis():
    kernel, x = (
        rf.MaternKernel(0.5, active_dims=[0]) * rf.MaternKernel(1.5, active_dims=[1]),
        torch.rand(1, 2),
    )
    assert rf.OperatorKernel(kernel, rf.Partial((0, 1)))(x, diag=True).item() == pytest.approx(3)
    with pytest.raises(SmoothnessError, match=r"ν = 0\.5.*order 1 was asked"):
        rf.OperatorKernel(kernel, rf.Partial((1, 0)))(x, diag=True)
    with pytest.raises(SmoothnessError, match=r"ν = 2, .* up to order 1 .*order 2 was asked"):
        rf.OperatorKernel(rf.MaternKernel(2), rf.Identity(), rf.Laplacian())


class SafeBell(gk.Kernel):
    """A user's kernel that answers `diag=True` with the variances, whatever x2 is."""

    def forward(self, x1, x2, diag=False, **params):
        if diag:
            return torch.ones_like(x1[..., 0])
        return (-(x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1) / 2).exp()


class ClampedMatern(gk.MaternKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params)


def test_unknown_kernels_fall_back_on_autograd():
    x, y = torch.rand(120, 2), torch.rand(120, 2)
    unknown, known = freeze(SafeBell()), freeze(gk.RBFKernel().initialize(lengthscale=1.0))
    at = (rf.Laplacian() + rf.Partial((1, 0))).at(x[:5])
    torch.testing.assert_close(unknown(at, at), known(at, at))
    torch.testing.assert_close(unknown.diagonal(at), known.diagonal(at))
    torch.testing.assert_close(unknown.diagonal(x, y), known.diagonal(x, y))
    assert not unknown.trusted


@pytest.mark.parametrize("diag", [False, True])
def test_autograd_says_where_it_is_unsafe(diag):
    unknown, known = [
        rf.OperatorKernel(kind(), rf.Partial((1, 0))) for kind in (ClampedMatern, gk.MaternKernel)
    ]
    x, y = torch.rand(4, 2), torch.rand(4, 2)
    torch.testing.assert_close(unknown(x, y, diag=diag).to_dense(), known(x, y, diag=diag).to_dense())
    with pytest.warns(AccuracyWarning, match="unsafe at r = 0"):
        unknown(x, diag=diag).to_dense()


@pytest.mark.parametrize(
    ("base", "peer"), [(gk.RBFKernel, gk.RBFKernelGrad), (rf.MaternKernel, gk.Matern52KernelGrad)]
)
@pytest.mark.parametrize(("batch", "count", "dim"), [((), 1, 1), ((), 260, 2), ((2,), 4, 3)])
def test_gradient_kernel_is_a_drop_in(base, peer, batch, count, dim):
    options = {"ard_num_dims": dim, "batch_shape": torch.Size(batch)}
    x, y, lengthscale = (
        torch.rand(*batch, count, dim),
        torch.rand(*batch, count + 1, dim),
        torch.rand(*batch, 1, dim),
    )
    results = []
    for kernel in (rf.GradientKernel(base(**options)), peer(**options)):
        kernel.lengthscale = 0.5 + lengthscale
        scaled = gpytorch.kernels.ScaleKernel(kernel)
        with torch.no_grad():
            square = scaled(x).to_dense()
        cross = kernel(x, y).to_dense()
        slope = torch.autograd.grad(cross.square().mean(), list(kernel.parameters()))
        results.append((square, cross, scaled(x, diag=True), slope))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
@pytest.mark.filterwarnings("error::torchrf.errors.AccuracyWarning")
def test_a_single_point_is_checked_in_the_kernels_own_units(unit, double):
    class Own(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **params):
            return (-((x1.unsqueeze(-2) - x2.unsqueeze(-3)) / unit).square().sum(-1) / 2).exp()

    slope = rf.Partial(1).at(torch.tensor([[3 * unit]]))
    assert freeze(Own())(slope, slope).item() == pytest.approx(unit**-2)
