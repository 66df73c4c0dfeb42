"""Non-Gaussian noise in time, against the cumulants of an Ornstein-Uhlenbeck process."""

import math

import pytest
import scipy.stats
import torch
from torch.distributions import Exponential, Gamma, Poisson, StudentT

import torchrf as rf
from torchrf import spde
from torchrf.coefficients import NormalInverseGaussianNoise, VarianceGammaNoise, as_law
from torchrf.coefficients.increments import increment_law

pytestmark = pytest.mark.usefixtures("double")

RATE, END, COUNT = 2.0, 1.5, 40_000


def decay(noise, times, scheme="exponential"):
    """du = −RATE u dt + dW at one point."""
    return spde.parabolic(
        rf.MaternKernel(), RATE * rf.Identity(), [0.5], [0.0], 0.0, times, noise=noise, scheme=scheme
    )


def one_mode(law):
    return rf.RandomField.from_basis(lambda x: x**0, rf.Box(0, 1), law)


def on_cells(law):
    return rf.RandomField(rf.MaternKernel(2.5, 0.5), rf.Box(0.4, 0.6), coefficients=law, cell=0.2, tol=0.05)


def assert_cumulants(draws, skewness, kurtosis, bias):
    """The cumulant of order k is the noise's times ∫ exp(−k RATE s) ds."""
    second, third, fourth = (-math.expm1(-k * RATE * END) / (k * RATE) for k in (2, 3, 4))
    groups = draws.reshape(20, -1).numpy()
    for statistic, expected in (
        (scipy.stats.skew, skewness * third / second**1.5),
        (scipy.stats.kurtosis, kurtosis * fourth / second**2),
    ):
        error = statistic(groups, axis=1).std() / math.sqrt(20)
        assert abs(statistic(groups, axis=None) - expected) < 4 * error + bias * abs(expected)


@pytest.mark.parametrize(
    ("steps", "scheme"), [(1, "exponential"), (8, "exponential"), (48, "exponential"), (48, "euler")]
)
@pytest.mark.parametrize("family", [NormalInverseGaussianNoise, VarianceGammaNoise])
def test_levy_noise_keeps_its_cumulants_at_any_step(family, steps, scheme):
    noise = on_cells(family(8.0, skew=0.7))
    u = decay(noise, torch.linspace(0, END, steps + 1), scheme)
    draws = u.sample((COUNT // 4,), generator=torch.Generator().manual_seed(0))([0.5])[:, -1]
    assert noise.excess_kurtosis([0.5]) > 0.5
    assert_cumulants(draws, noise.skewness([0.5]).item(), noise.excess_kurtosis([0.5]).item(), 0.04)
    assert draws.var().item() == pytest.approx(u.variance([0.5])[-1].item(), rel=0.08)


@pytest.mark.parametrize(
    ("law", "skewness", "kurtosis"),
    [("laplace", 0, 3), (Gamma(4.0, 7.0), 1, 1.5), (Exponential(3.0), 2, 6), (Poisson(4.0), 0.5, 0.25)],
)
def test_divisible_laws_keep_their_cumulants(law, skewness, kurtosis):
    part = increment_law(as_law(law), 0.01)
    assert (part.skewness, part.excess_kurtosis) == pytest.approx((10 * skewness, 100 * kurtosis), rel=1e-5)
    u = decay(one_mode(law), [0, 0.9, *torch.linspace(1, END, 21).tolist()])
    draws = u.sample((COUNT,), generator=torch.Generator().manual_seed(0))([0.5])[:, -1]
    assert_cumulants(draws, skewness, kurtosis, 0.03)


def test_tails_that_the_steps_average_away_are_reported():
    with pytest.warns(rf.AccuracyWarning, match="turns Gaussian"):
        decay(one_mode(StudentT(5.0)), [0, 0.1, 0.2]).sample()


def test_a_step_too_long_to_cut_is_reported():
    with pytest.warns(rf.AccuracyWarning, match="more times"):
        decay(one_mode("laplace"), [0, 1e4]).sample()


def test_a_problem_without_time_has_the_fields_own_law():
    noise = on_cells(VarianceGammaNoise(8.0, skew=0.7))
    u = spde.interpolate(rf.MaternKernel(), [0.5], noise)
    solved, drawn = (f.sample((50,), generator=torch.Generator().manual_seed(0))([0.5]) for f in (u, noise))
    torch.testing.assert_close(solved, drawn)
