import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchrf.special import bessel_k, log_bessel_k
from torchrf.special.cosine_integral import cin
from torchrf.special.scales import power
from torchrf.special.tables import PIECES, look_up, sample_positions, tabulate
from torchrf.special.wendland import wendland

pytestmark = pytest.mark.usefixtures("double")


def exact_bessel_k(nu, z):
    """mpmath takes seconds at a high whole order, where the upward recurrence is stable."""
    if nu < 2 or nu % 1:
        return mpmath.besselk(nu, z)
    below, value = mpmath.besselk(0, z), mpmath.besselk(1, z)
    for order in range(1, nu):
        below, value = value, below + 2 * order * value / z
    return value


@pytest.mark.parametrize("nu", [0, 1e-9, 0.004, 0.3, 0.9, 1, -2.5, 7, 50, 200])
def test_log_bessel_k(nu):
    z = [1e-200, 1e-30, 1e-10, 3e-10, 1e-4, 0.5, 2.0, 30.0, 700.0, 1e6]
    with mpmath.workdps(30):
        expected = torch.tensor([float(mpmath.log(exact_bessel_k(nu, value))) for value in z])
    torch.testing.assert_close(log_bessel_k(nu, z), expected, rtol=1e-14, atol=1e-13)


@given(st.floats(-20, 20), st.floats(1e-3, 100))
def test_bessel_recurrence(nu, z):
    below, here, above = bessel_k([abs(nu) - 1, nu, abs(nu) + 1], z).tolist()
    assert above == pytest.approx(below + 2 * abs(nu) / z * here, rel=1e-12)


def test_bessel_gradients_and_ends(dtype):
    nu, z = torch.tensor([[0.0], [0.4], [3.0]]), torch.tensor([0.05, 1.0, 9.0])
    assert torch.autograd.gradcheck(log_bessel_k, (nu.requires_grad_(), z.requires_grad_()))
    ends = bessel_k(1.0, torch.tensor([0.0, torch.inf, -1.0], dtype=dtype))
    torch.testing.assert_close(ends, torch.tensor([torch.inf, 0.0, torch.nan], dtype=dtype), equal_nan=True)


def test_cosine_integral():
    x = [1e-3, 1.0, 5.99, 6.01, 40.0, 1e4]
    with mpmath.workdps(30):
        expected = torch.tensor([float(mpmath.euler + mpmath.log(v) - mpmath.ci(v)) for v in x])
    torch.testing.assert_close(cin(torch.tensor(x)), expected, rtol=1e-14, atol=0)


@pytest.mark.parametrize("exponent", [0, 1, 2.5, 7, -1, -1.5, 0.3, -2.2, 40])
def test_power(exponent):
    s = torch.tensor([0.0, 1e-5, 0.7, 3.0])
    torch.testing.assert_close(power(s, exponent), torch.where(s > 0, s**exponent, 0.0), rtol=1e-13, atol=0)


def test_a_batch_of_tables():
    rates, x = torch.tensor([0.5, 1.0]).reshape(2, 1, 1), 5 * torch.rand(3, 40)
    table = tabulate((rates * sample_positions(5).to(x.device)).sin())
    torch.testing.assert_close(look_up(table, x * PIECES), (rates * x).sin(), rtol=0, atol=1e-14)


@pytest.mark.parametrize(("kappa", "mu"), [(0, 1.5), (0.01, 1.01), (0.5, 2), (1.3, 3.5), (2, 4.5), (4.7, 30)])
@pytest.mark.parametrize("order", [0, 1, 2, 3, 6])
def test_wendland_derivatives(kappa, mu, order):
    s = [1e-12, 1e-3, 0.3, 0.9, 0.999]
    with mpmath.workdps(30):
        a, c = mpmath.mpf(mu) / 2, mpmath.mpf(kappa) + mu + 1
        scale = (-1) ** order * mpmath.ff(c - 1, order) / mpmath.hyp2f1(a, a + 0.5, c, 1)
        gaps = [1 - mpmath.mpf(value) for value in s]
        expected = [
            float(scale * z ** (c - 1 - order) * mpmath.hyp2f1(a, a + 0.5, c - order, z)) for z in gaps
        ]
    (actual,) = wendland(torch.tensor([[*s, 1.0, 4.0]]), float(kappa), float(mu), [order])
    torch.testing.assert_close(actual[0], torch.tensor([*expected, 0, 0]), rtol=1e-11, atol=0)
