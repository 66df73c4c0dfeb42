import numpy as np
import pytest
import torch
from scipy import stats

import torchrf as rf
from torchrf.data import LogNormal, Marginal, TwoPhase

LEVELS = (np.arange(20_000) + 0.5) / 20_000


def normal_quantiles(dtype=torch.float64):
    return torch.as_tensor(stats.norm.ppf(LEVELS), dtype=dtype)


def test_log_normal_has_the_moments_asked_for():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    values, weights = LogNormal.from_moments(3.0, 2.0)(nodes).numpy(), weights / weights.sum()
    assert (weights @ values, weights @ (values - 3) ** 2) == pytest.approx((3.0, 4.0))


def test_two_phases_have_their_shares(dtype):
    values = TwoPhase(3, 12, fraction=0.2)(normal_quantiles(dtype))
    assert values.dtype == dtype
    assert [(values == phase).sum().item() for phase in (3, 12)] == [16_000, 4_000]


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (torch.distributions.Exponential(2.0), stats.expon(scale=0.5)),
        (stats.gamma(2.5), stats.gamma(2.5)),
        (lambda u: u ** (1 / 3), stats.beta(3, 1)),
    ],
)
def test_any_marginal(distribution, reference, dtype):
    marginal = Marginal(distribution, mean=1.0, std=2.0)
    values = marginal(1 + 2 * normal_quantiles(dtype))
    torch.testing.assert_close(values, torch.as_tensor(reference.ppf(LEVELS), dtype=dtype))
    assert marginal(torch.tensor([-90.0, 90.0], dtype=dtype)).isfinite().all()


def test_gradients():
    values = torch.randn(4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(Marginal(torch.distributions.Exponential(2.0)), values)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LogNormal(sigma=0), "sigma"),
        (lambda: LogNormal(mu=float("nan")), "mu"),
        (lambda: TwoPhase(fraction=1.0), "fraction"),
        (lambda: TwoPhase(threshold=0.1, fraction=0.5), "not both"),
        (lambda: Marginal(torch.distributions.Gamma(2.0, 1.0)), "SciPy"),
        (lambda: Marginal("gamma"), "distribution"),
        (lambda: Marginal(stats.norm(), std=-1), "std"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "transform",
    [TwoPhase(fraction=0.3), LogNormal.from_moments(1.0, 0.5), Marginal(stats.gamma(2.0))],
    ids=["two-phase", "log-normal", "marginal"],
)
def test_a_data_set_says_when_a_map_assumes_another_variance(transform):
    kernel, grid = rf.scaled(rf.MaternKernel(1.5, 0.3), 0.04), rf.Grid((6, 5))
    with pytest.warns(rf.AccuracyWarning, match=r"about 0.2; wrap the kernel in scaled\(kernel, 25\)"):
        rf.FieldDataset(rf.RandomField(kernel, grid), 3, transform=transform)
    rf.FieldDataset(rf.RandomField(rf.scaled(kernel, 25), grid), 3, transform=transform)
    for free in TwoPhase(), LogNormal(), Marginal(stats.gamma(2.0), std=0.2):
        rf.FieldStream(rf.RandomField(kernel, grid), transform=free)
