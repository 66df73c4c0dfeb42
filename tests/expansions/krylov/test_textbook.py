"""The four Krylov methods under `iterations=`."""

import pytest
import torch

import torchrf as rf
from tests import battery
from tests.expansions.krylov.test_krylov import awkward_points, matern, methods, rbf

pytestmark = pytest.mark.usefixtures("double")


@methods
@pytest.mark.parametrize("iterations", [2, 8])
def test_the_report_and_the_covariance_match_the_draws(method, iterations):
    points, kernel, count = torch.rand(40, 2), matern(1.5, 0.3), 10_000
    field = rf.RandomField(kernel, points, method=method, iterations=iterations)
    values = field.sample((count,)).values()
    drawn, noise = values.T @ values / count, 5 * (2 / count) ** 0.5
    error = battery.relative_error(drawn, battery.kernel_matrix(kernel, field.domain, points))
    assert not field.report.is_bound
    assert (error - noise) / 1.5 <= field.report.error <= 1.5 * (error + noise)
    # The stated covariance is itself an average over 64 runs or more.
    with torch.no_grad():
        assert (field.covariance(points) - drawn).abs().max() / 2.5 <= noise + field.report.error / 2


@methods
@pytest.mark.parametrize("kernel", [matern, lambda: rbf(0.3)], ids=["matern", "rbf"])
def test_more_iterations_leave_less_error(method, kernel):
    points = awkward_points()[::4]
    fields = [rf.RandomField(kernel(), points, method=method, iterations=k) for k in (2, 10, 100)]
    few, some, many = (field.report.error for field in fields)
    assert few > some > many
    assert many < 2e-3
    path = fields[1].sample((2,))
    torch.testing.assert_close(path.values(), path(points))


def test_chebyshev_is_linear_and_its_error_is_exact():
    points, kernel = torch.rand(50, 2), matern()
    field = rf.RandomField(kernel, points, method="chebyshev", iterations=6)
    drawn = battery.path_covariance(field, points)
    torch.testing.assert_close(field.covariance(points), drawn)
    error = battery.relative_error(drawn, battery.kernel_matrix(kernel, field.domain, points))
    assert field.report.error == pytest.approx(error, rel=1e-5)


def test_lanczos_approaches_the_symmetric_root():
    points, kernel, z = torch.rand(50, 2), matern(0.5), torch.randn(50)
    values, vectors = torch.linalg.eigh(kernel(points).to_dense())
    path = rf.RandomField(kernel, points, method="lanczos", iterations=40).path(z)
    torch.testing.assert_close(path.values(), vectors @ (values.sqrt() * (z @ vectors)), rtol=0, atol=1e-5)


def test_sweeps_recover_variance():
    points = torch.rand(60, 2)
    fields = [
        rf.RandomField(matern(), points, method="gradient_scan", iterations=10, sweeps=s) for s in (1, 10)
    ]
    assert fields[1].report.error < fields[0].report.error / 2


@methods
def test_gradient_is_that_of_the_path(method):
    field = rf.RandomField(
        matern(), torch.rand(30, 2), method=method, iterations=4, ranges={"lengthscale": (0.1, 0.3)}
    )
    inputs = [
        tensor.requires_grad_()
        for tensor in (torch.randn(2, field.num_coefficients), torch.tensor([0.15, 0.2]))
    ]
    assert torch.autograd.gradcheck(
        lambda z, scale: field.path(z, {"lengthscale": scale}).values(), inputs, fast_mode=True
    )
    assert field.path(torch.zeros(field.num_coefficients)).values().eq(0).all()
