import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate

import torchrf as rf
from torchrf.bases import Cells, Cosines, HaarWavelets, Hats

pytestmark = pytest.mark.usefixtures("double")

ORTHONORMAL = [(Cosines, 4), (HaarWavelets, 2), (Cells, 4)]
ALL = [*ORTHONORMAL, (Hats, 5)]


def midpoints(box, count):
    unit = (torch.cartesian_prod(*[torch.arange(count)] * box.dim).reshape(-1, box.dim) + 0.5) / count
    return torch.lerp(box.lower, box.upper, unit), math.prod(box.extent) / len(unit)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("kind", "size"), ORTHONORMAL)
def test_orthonormal(kind, size, dim):
    box = rf.Box([-1, 0, 5][:dim], [2, 0.5, 6][:dim])
    x, volume = midpoints(box, 8)
    values = kind(size, box)(x)
    torch.testing.assert_close(values.T @ values * volume, torch.eye(4**dim))


def test_hats_are_white_noise_for_constants():
    box = rf.Box([0, 0], [3, 2])
    x, volume = midpoints(box, 8)
    integrals = Hats(5, box)(x).sum(0) * volume
    assert integrals.square().sum() == pytest.approx(6)


@pytest.mark.parametrize(("kind", "size"), ALL)
def test_zero_outside_the_box_but_not_on_its_ends(kind, size, dtype):
    values = kind(size)(torch.tensor([-0.01, 0, 1, 1.01], dtype=dtype))
    assert values.dtype == dtype
    assert values.any(1).tolist() == [False, True, True, False]


@pytest.mark.parametrize(("kind", "size"), ORTHONORMAL)
def test_sobolev_weights_are_the_eigenvalues(kind, size):
    box = rf.Box([0, 0], [2, 1])
    x, volume = midpoints(box, 8)
    values = kind(size, box, sobolev=3)(x)
    torch.testing.assert_close(torch.linalg.svdvals(values) * volume**0.5, torch.arange(1.0, 17) ** -1.5)


def test_more_haar_levels_keep_the_leading_functions():
    box, x = rf.Box([0, 0], [1, 1]), torch.rand(20, 2)
    torch.testing.assert_close(HaarWavelets(3, box, sobolev=2)(x)[:, :16], HaarWavelets(2, box, sobolev=2)(x))


@pytest.mark.parametrize(
    ("order", "profile"), [(1, lambda r: 1), (2, lambda r: 1 + r), (3, lambda r: 1 + r + r * r / 3)]
)
@pytest.mark.parametrize(("kind", "size"), ALL)
def test_smoothing_integrates_over_the_box_alone(kind, size, order, profile):
    plain, x = kind(size), [-0.5, 0.3, 1.0]
    smoothed = kind(size, smoother=rf.MaternKernel.sobolev(order, 1))(x)
    for row, point in zip(smoothed, x, strict=True):

        def integrand(u, point=point):
            return profile(abs(point - u)) * np.exp(-abs(point - u)) * plain(u).numpy().T

        smooth_pieces = itertools.pairwise([0, 0.25, 0.3, 0.5, 0.75, 1])
        wanted = sum(integrate.fixed_quad(integrand, *ends, n=20)[0] for ends in smooth_pieces)
        assert row.detach().numpy() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(("kind", "size"), [(Cosines, 12), (HaarWavelets, 4), (Cells, 16), (Hats, 17)])
def test_smoothed_noise_has_the_convolved_covariance_inside(kind, size):
    box = rf.Box([0, 0], [1, 1])
    field = rf.RandomField.from_basis(
        kind(size, box, smoother=lambda t: (-t.square().sum(1) / 0.04).exp()), box
    )
    x = torch.tensor([[0.5, 0.5], [0.55, 0.4]])
    wanted = 0.02 * math.pi * (-torch.cdist(x, x).square() / 0.08).exp()
    # Cells of side δ lose about δ² / 12 times the variance of the gradient, which is 50 here; hats twice that.
    torch.testing.assert_close(field.covariance(x), wanted, rtol=50 / 6 / 16**2 * 1.1, atol=0)


def test_a_smoother_trains_and_paths_have_slopes():
    smoother = rf.MaternKernel(nu=1.5, lengthscale=0.2)
    field = rf.RandomField.from_basis(HaarWavelets(3, smoother=smoother, nodes=64), rf.Box(0, 1))
    z, x = torch.randn(8), torch.tensor([0.2, 0.7])
    f = field.path(z)
    torch.testing.assert_close(f(x, rf.Partial((1,))), (f(x + 1e-6) - f(x - 1e-6)) / 2e-6)
    f(x).sum().backward()
    assert smoother.raw_lengthscale.grad.abs() > 0
    length = torch.tensor(0.3, requires_grad=True)
    assert torch.autograd.gradcheck(lambda value: field.path(z, {"lengthscale": value})(x), length)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Cells(0), ValueError, "size"),
        (lambda: Hats(1), ValueError, "size"),
        (lambda: HaarWavelets(1.5), TypeError, "levels"),
        (lambda: Cosines(4, sobolev=-1), ValueError, "sobolev"),
        (lambda: Cosines(4, (0, 1)), TypeError, "box"),
        (lambda: Cosines(4, smoother=0.1), TypeError, "smoother"),
        (lambda: Cosines(4, nodes=10), ValueError, "nodes"),
        (lambda: Cells(10**5, sobolev=1), rf.errors.MemoryLimitError, "memory"),
        (lambda: Cells(4)(torch.rand(3, 2)), ValueError, "x must"),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        make()
