"""White-noise convolutions as priors."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from scipy import integrate, stats

import torchrf as rf
from tests.pyro.helpers import assert_compiles, log_density, small_field
from torchrf.coefficients import NormalInverseGaussianNoise, VarianceGammaNoise
from torchrf.pyro import sample

X = torch.linspace(0, 1, 9)


class Bump(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(width))

    def forward(self, lags):
        return torch.exp(-lags.square().sum(1) / self.width**2)


def inverse_gaussian_density(z, size, skew):
    spread = math.sqrt(size * (1 + skew**2))
    law = stats.norminvgauss(size * math.hypot(1, skew), size * skew, -skew * size / spread, size / spread)
    return law.logpdf(z)


def variance_gamma_density(z, size, skew):
    spread = math.sqrt(size * (1 + skew**2))

    def given(clock):
        return stats.norm.pdf(z * spread, skew * (clock - size), clock**0.5) * stats.gamma.pdf(clock, size)

    return math.log(spread * integrate.quad(given, 0, math.inf)[0])


@pytest.mark.parametrize(
    ("noise", "reference"),
    [(NormalInverseGaussianNoise, inverse_gaussian_density), (VarianceGammaNoise, variance_gamma_density)],
    ids=["inverse gaussian", "variance-gamma"],
)
@pytest.mark.parametrize("options", [{"cell": 0.5}, {"levels": 1}], ids=["convolution", "haar"])
def test_levy_density_follows_the_cells_and_is_smooth_in_its_parameters(double, noise, reference, options):
    field = rf.RandomField(rf.MaternKernel(lengthscale=0.1), rf.Box(0, 1), **options)
    z = torch.randn(field.num_coefficients)
    # At one level, a block's constant and its wavelet both stand for the noise on that block.
    volume = 0.5 if "cell" in options else 1.0
    found = log_density(sample, {"f": z}, "f", field, coefficients=noise(3.0, 0.4), site="f")
    assert float(found) == pytest.approx(sum(reference(value, 3 * volume, 0.4) for value in z.tolist()))

    def density(z, intensity, skew):
        model = pyro.poutine.trace(pyro.condition(sample, {"f": z}))
        return model.get_trace("f", field, coefficients=noise(intensity, skew)).log_prob_sum()

    inputs = [value.requires_grad_() for value in (z, torch.tensor(3.0), torch.tensor(0.4))]
    with pyro.validation_enabled(False):
        assert torch.autograd.gradcheck(density, inputs)


def test_levy_noise_needs_cells():
    with pytest.raises(ValueError, match="convolution"):
        sample("f", small_field(), coefficients=NormalInverseGaussianNoise(10.0))


@pytest.mark.parametrize("options", [{"cell": 1 / 16}, {"levels": 3}], ids=["convolution", "haar"])
def test_a_smoothers_width_and_the_noises_intensity_are_latent(double, options):
    field = rf.RandomField(None, rf.Box(0, 1), smoother=Bump(0.15), ranges={"width": (0.1, 0.2)}, **options)

    def model():
        width, intensity = pyro.sample("width", dist.Uniform(0.1, 0.2)), pyro.sample("rate", dist.Gamma(9, 1))
        f = sample("f", field, {"width": width}, coefficients=NormalInverseGaussianNoise(intensity))
        pyro.sample("y", dist.Normal(f(X), 1.0).to_event(1), obs=X.double())

    assert_compiles(model)


def test_the_site_is_the_noise_on_the_cells(double):
    field = rf.RandomField(None, rf.Box(0, 1), smoother=Bump(0.15), cell=1 / 8, ranges={"width": (0.1, 0.2)})
    spike = torch.eye(field.num_coefficients)[4]
    f = pyro.condition(sample, {"f": spike})("f", field, {"width": 0.12}, coefficients="laplace")
    torch.testing.assert_close(
        f(X), torch.exp(-((X.double() - 0.5) ** 2) / 0.12**2) / 8**0.5, atol=1e-4, rtol=0
    )


def test_svi_learns_a_smoothers_width():
    field = rf.RandomField(None, rf.Grid(17), smoother=Bump(0.18), cell=1 / 16, ranges={"width": (0.05, 0.2)})
    z = torch.randn(field.num_coefficients)
    y = field.path(z, {"width": 0.1}).values().detach()

    def model():
        pyro.module("field", field)
        pyro.sample("y", dist.Normal(sample("f", field).values(), 0.1).to_event(1), obs=y)

    known = pyro.condition(model, {"f": z})
    svi = SVI(known, AutoDelta(known), pyro.optim.Adam({"lr": 0.005, "betas": (0.5, 0.99)}), Trace_ELBO())
    for _ in range(60):
        svi.step()
    assert field.smoother.width.item() == pytest.approx(0.1, abs=0.005)
