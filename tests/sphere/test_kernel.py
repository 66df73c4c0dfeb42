import mpmath
import numpy as np
import pytest
import torch

import torchrf as rf
from tests.sphere.reference import awkward, legendre_series, matern, scattered, sphere_matern_variances
from torchrf.kernels import freeze

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize(
    ("nu", "length", "radius"), [(2.5, 0.5, 1), (2, 8, 6371), (4, 0.03, 0.02), (30, 0.3, 1)]
)
def test_it_is_the_legendre_series(nu, length, radius, dtype):
    x = torch.cat([awkward(radius), scattered(10, radius)])
    found = rf.SphereMaternKernel(nu, length * radius).to(dtype)(x.to(dtype)).to_dense()
    wanted = legendre_series(sphere_matern_variances(nu, length), x, x)
    torch.testing.assert_close(
        found, wanted.to(dtype), rtol=0, atol=1e-10 if dtype == torch.float64 else 5e-6
    )


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0])
def test_rough_ones_at_the_antipode_and_the_equator(nu):
    """There the series alternates, and mpmath can sum it."""

    def term(n):
        return (2 * n + 1) * (2 * nu / 1.5**2 + n * (n + 1)) ** (-nu - 1)

    # The sum of the positive terms, with its tail by Euler and Maclaurin.
    total = mpmath.fsum(map(term, range(2000))) + (2 * nu / 1.5**2 + 2000 * 2001) ** -nu / nu
    total += term(2000) / 2 - mpmath.diff(term, 2000) / 12
    far = mpmath.nsum(lambda n: (-1) ** n * term(n), [0, mpmath.inf])
    side = mpmath.nsum(lambda n: (-1) ** n * mpmath.binomial(2 * n, n) / 4**n * term(2 * n), [0, mpmath.inf])
    found = rf.SphereMaternKernel(nu, 1.5)(rf.from_lonlat(0, [90, -90, 0])).to_dense()[0]
    assert found.tolist() == pytest.approx([1, float(far / total), float(side / total)], abs=1e-10)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_a_short_one_is_the_matern_of_the_plane(nu):
    x = rf.from_lonlat(0.01 * torch.rand(8), 0.01 * torch.rand(8), 6371)
    found = rf.SphereMaternKernel(nu, 0.5)(x).to_dense()
    torch.testing.assert_close(found, matern(x, x, nu, 0.5), rtol=0, atol=1e-7)


def test_its_laplacian_multiplies_the_spectrum():
    x, degrees = awkward(3.0), np.arange(4000)
    variances, laplacian = sphere_matern_variances(4.5, 0.6), rf.Laplacian().at(x)
    covariance, eigenvalues = freeze(rf.SphereMaternKernel(4.5, 1.8)), -degrees * (degrees + 1) / 9
    for right, power in ((x, 1), (laplacian, 2)):
        wanted = legendre_series(variances * eigenvalues**power, x, x)
        torch.testing.assert_close(covariance(laplacian, right), wanted, rtol=0, atol=1e-8)


def test_it_may_see_three_axes_of_more():
    x, time = scattered(5, 2.0), torch.rand(5, 1)
    kernel = rf.SphereMaternKernel(2.5, 1.0, active_dims=[1, 2, 3]) * rf.MaternKernel(1.5, active_dims=[0])
    wanted = legendre_series(sphere_matern_variances(2.5, 0.5), x, x) * matern(time, time, 1.5, 1.0)
    torch.testing.assert_close(kernel(torch.cat([time, x], 1)).to_dense(), wanted)
    torch.testing.assert_close(
        rf.RandomField(kernel, torch.cat([time, x], 1)).covariance(torch.cat([time, x], 1)), wanted
    )


def test_points_that_are_on_no_sphere_are_refused():
    kernel, x = rf.SphereMaternKernel(), scattered(5)
    post = rf.condition(kernel, rf.Observation(x, x[:, 0]))
    for call in (
        lambda: kernel(torch.rand(4, 2)),
        lambda: kernel(torch.rand(4, 3)),
        lambda: kernel(x, 2 * x).to_dense(),
        lambda: rf.SphereMaternKernel(radius=6371)(x),
        lambda: rf.RandomField(kernel, rf.Box([0, 0, 0], [1, 1, 1])),
        lambda: rf.condition(kernel, rf.Observation(torch.rand(4, 3), torch.rand(4))),
        lambda: rf.fit(kernel, rf.Observation(torch.rand(9, 2), torch.rand(9))),
        lambda: post.mean(6371 * x),
        lambda: post.mean(x[:, :2]),
    ):
        with pytest.raises(ValueError, match="from_lonlat"):
            call()
    with pytest.raises(ValueError, match="isotropic"):
        rf.SphereMaternKernel(1.5, [1.0, 2.0, 3.0])
