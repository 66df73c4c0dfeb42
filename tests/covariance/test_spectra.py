"""Spectral densities and convolutions, against direct integration."""

import math

import mpmath
import pytest
import torch
from gpytorch import kernels as gk

import torchrf as rf
from tests.kernels.cases import shaken
from torchrf.covariance import Radial
from torchrf.covariance.radial_convolution import ConvolvedProfile
from torchrf.errors import AccuracyWarning
from torchrf.kernels import freeze, spectral_density

pytestmark = pytest.mark.usefixtures("double")

STATIONARY = {
    "matern": lambda: rf.scaled(rf.MaternKernel(2.2, [0.5, 0.3]), 2.0),
    "learnt": lambda: rf.MaternKernel([2.0, 3.0], 0.4, learn_nu=True, batch_shape=[2]),
    "rbf": lambda: shaken(gk.RBFKernel(ard_num_dims=2, active_dims=[1, 0])),
    "rq": lambda: gk.RQKernel().initialize(alpha=6.0, lengthscale=0.4),
    "mixture": lambda: shaken(gk.SpectralMixtureKernel(2, ard_num_dims=2)),
    "wendland": lambda: rf.WendlandKernel(1.3, 3.5, [2.0, 1.5]),
    "spherical": lambda: rf.SphericalKernel(4.0),
    "anisotropic": lambda: rf.AnisotropicKernel(rf.MaternKernel(3.5), [[2.0, 1.0], [-0.5, 3.0]]),
    "sum": lambda: rf.MaternKernel(2.5, 0.3) + gk.RBFKernel(),
    "product": lambda: rf.scaled(gk.RQKernel(), 2.0) * rf.WendlandKernel(2, 4, 3.0) * gk.ConstantKernel(),
    "gaussians": lambda: shaken(gk.RBFKernel(ard_num_dims=2) * gk.RBFKernel()),
    "axes": lambda: rf.MaternKernel(2.5, 0.4, active_dims=[1]) * gk.RBFKernel(active_dims=[0]),
    "locally-periodic": lambda: gk.PeriodicKernel().initialize(period_length=2.0) * gk.RBFKernel(),
    "operator": lambda: rf.OperatorKernel(gk.RBFKernel(), rf.Directional([1, 2]) + rf.Average([[0.1, 0.3]])),
}
PRODUCTS = {
    "of a sum": lambda: (
        (rf.MaternKernel(2.5, [0.3, 0.4]) * gk.ConstantKernel() + gk.RBFKernel()) * gk.ConstantKernel()
    ),
    "with an offset": lambda: (gk.RBFKernel() + gk.ConstantKernel()) * rf.MaternKernel(2.5, 0.3),
    "behind a matrix": lambda: (
        rf.AnisotropicKernel(rf.MaternKernel(3.5) * gk.RBFKernel(), [[2.0, 1.0], [-0.5, 3.0]])
        * gk.ConstantKernel()
    ),
    "two on one axis": lambda: STATIONARY["axes"]() * gk.CosineKernel(active_dims=[0]),
    "periodic, by axes": lambda: gk.PeriodicKernel().initialize(period_length=2.0) * STATIONARY["axes"](),
}


def lattice(half, count):
    line = torch.linspace(-half, half, count)
    return torch.cartesian_prod(line, line), (line[1] - line[0]) ** 2


@pytest.mark.parametrize("name", STATIONARY | PRODUCTS)
@torch.no_grad()
def test_density_is_the_fourier_transform(name):
    kernel, (lags, cell) = (STATIONARY | PRODUCTS)[name](), lattice(5, 201)
    omega = torch.tensor([[0.0, 0.0], [0.5, -1.0], [3.0, 2.0]])
    expected = (
        freeze(kernel)(0 * lags[:1], lags)[..., 0, :] @ (lags @ omega.T).cos() * cell / (2 * math.pi) ** 2
    )
    torch.testing.assert_close(spectral_density(kernel, omega), expected, rtol=0, atol=1e-5 * expected.max())


@pytest.mark.parametrize(("kappa", "mu", "dim"), [(0, 1.5, 1), (0.5, 2, 2), (1.3, 3.5, 3), (4.7, 30, 5)])
def test_wendland_density_far_into_its_tail(kappa, mu, dim):
    omega, lam = torch.tensor([0, 1, 10, 30, 45, 60, 100, 400, 1e4]), kappa + (dim + 1) / 2
    density = rf.WendlandKernel(kappa, mu).spectral_density(omega[:, None] * torch.eye(dim)[0])
    expected = [
        float(mpmath.hyp1f2(lam, lam + mu / 2, lam + mu / 2 + 0.5, -w * w / 4)) for w in omega.tolist()
    ]
    torch.testing.assert_close(density / density[0], torch.tensor(expected), rtol=1e-7, atol=0)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_hankel_transform_far_into_its_tail(dim):
    omega = torch.logspace(-3, 2, 9)[:, None] * torch.ones(dim)
    product = spectral_density(rf.MaternKernel(0.5, 3.0) * rf.MaternKernel(0.5, 1.5), omega)
    torch.testing.assert_close(product, spectral_density(rf.MaternKernel(0.5), omega), rtol=1e-8, atol=0)


@pytest.mark.parametrize("exponent", [0.6, 1, 2, 3.3, 4])
@pytest.mark.parametrize("dim", [1, 3])
def test_power_law_gives_the_variance_of_a_smooth_increment(exponent, dim):
    # The increment is Δ² of a Gaussian blur, whose transform is |ω|⁴ exp(−|ω|²/2).
    omega = 2 * torch.eye(dim)[:1]
    constant = rf.PolyharmonicKernel(exponent).spectral_density(omega).item() * 2 ** (dim + exponent)
    spectral = constant * math.gamma(4 - exponent / 2) / 2

    def integrand(r):
        blur = (
            24
            * mpmath.laguerre(4, dim / 2 - 1, r * r / 4)
            * mpmath.exp(-r * r / 4)
            / (4 * math.pi) ** (dim / 2)
        )
        sign = (-1) ** (exponent // 2 + 1)
        return blur * sign * r ** (exponent + dim - 1) * (1 if exponent % 2 else mpmath.log(r))

    assert spectral == pytest.approx(float(mpmath.quad(integrand, [0, 2, 6, 30])), rel=1e-9)


@pytest.mark.parametrize(
    "build", [gk.PeriodicKernel, gk.LinearKernel, gk.ConstantKernel, lambda: rf.MaternKernel(active_dims=[0])]
)
def test_no_density(build):
    with pytest.raises(ValueError, match="spectral density"):
        spectral_density(build(), torch.ones(1, 2))


@pytest.mark.parametrize(
    "name", [name for name in STATIONARY if name not in ("spherical", "axes", "operator")]
)
@torch.no_grad()
def test_convolution_is_the_integral(name):
    smoother, (nodes, cell) = STATIONARY[name](), lattice(5, 201)
    x = torch.tensor([[0.0, 0.0], [0.3, -0.2], [-0.5, 0.6]])
    values = freeze(smoother)(x, nodes)
    expected = values @ values.mT * cell
    actual = rf.ConvolutionKernel(smoother)(x).to_dense()
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5 * expected.max())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_radial_quadrature_equals_the_closed_form(dim):
    smoother = rf.MaternKernel(0.8)
    closed = freeze(rf.ConvolutionKernel(smoother))
    numerical = Radial(ConvolvedProfile(freeze(smoother).profile, dim), torch.ones(1))
    x = torch.tensor([0, 1e-12, 1e-3, 0.2, 1, 4, 50])[:, None] * torch.ones(dim)
    for at in (x, rf.Directional(torch.ones(dim)).at(x)):
        torch.testing.assert_close(numerical(at, at), closed(at, at), rtol=0, atol=1e-6)
    assert closed.in_dimension(dim).smoothness == 1.6 + dim / 2


def test_triangle_convolves_to_the_cubic_spline():
    r = torch.linspace(0, 2.5, 26)
    spline = ((2 - r).clamp(min=0) ** 3 - 4 * (1 - r).clamp(min=0) ** 3) / 6
    kernel = rf.ConvolutionKernel(rf.WendlandKernel(0, 1))
    torch.testing.assert_close(kernel(r, torch.zeros(1)).to_dense()[:, 0], spline, rtol=0, atol=1e-10)
    assert freeze(kernel).support(1).item() == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [gk.RQKernel, lambda: gk.SpectralMixtureKernel(1), lambda: gk.RQKernel() + gk.RBFKernel()]
)
def test_numerical_convolutions_are_differentiable(build):
    kernel, x = rf.ConvolutionKernel(build()), torch.tensor([0.0, 0.4])
    values = {key: 1 + value.detach() for key, value in rf.kernels.natural_parameters(kernel).items()}

    def matrix(*tensors):
        return freeze(kernel, dict(zip(values, tensors, strict=True)))(rf.Partial(1).at(x), x)

    inputs = [value.requires_grad_() for value in values.values()]
    assert torch.autograd.gradcheck(matrix, inputs, fast_mode=True)


def test_convolution_tells_where_it_fails():
    for smoother in (rf.BrownianKernel(), rf.PolyharmonicKernel(1), gk.LinearKernel()):
        with pytest.raises(ValueError, match="smoother must be a stationary"):
            rf.ConvolutionKernel(smoother)
    for smoother in (gk.PeriodicKernel(), gk.RQKernel().initialize(alpha=0.4)):
        with pytest.raises(ValueError, match=r"smoother must .*(decay|square integrable)"):
            rf.ConvolutionKernel(smoother)(torch.zeros(1, 2), diag=True)
    rough = rf.MaternKernel(0.2, active_dims=[0]) * rf.MaternKernel(0.2, active_dims=[1])
    with pytest.warns(AccuracyWarning, match="numerical convolution"):
        rf.ConvolutionKernel(rough)(torch.zeros(1, 2), diag=True)
