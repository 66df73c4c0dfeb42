"""Routes that the battery's jobs do not take, each against the kernel or a plainer route."""

import pytest
import torch
from gpytorch import kernels
from torch.testing import assert_close

import torchrf as rf
from tests.battery import check_point_sets

pytestmark = pytest.mark.usefixtures("double")


def test_anchored_features_at_points_of_their_own():
    field = rf.RandomField(rf.PolyharmonicKernel(1.0), rf.Box([0, 0], 1), method="fourier", frequencies=16)
    check_point_sets(field.sample((3,)), torch.rand(3, 4, 2))


def test_the_variance_of_features_beside_a_lattice():
    field = rf.RandomField(rf.MaternKernel(1.5, 0.5), rf.Box(0, 1), method="fourier", lattice=True)
    x = torch.rand(5, 1)
    assert_close(1 - field.truncation_variance(x), field.covariance(x).diagonal())


def test_a_sparse_basis_at_all_its_own_points_and_at_some():
    x = torch.rand(30, 2)
    f = rf.RandomField(rf.MaternKernel(1.5, 0.5), x, method="sparse_newton").sample((2,))
    assert_close(f(x)[:, :9], f(x[:9]))


def test_a_product_over_axes_on_points_that_are_flat_along_one():
    kernel, x = kernels.PeriodicKernel(), torch.cat([torch.rand(9, 1), torch.full((9, 1), 3.0)], 1)
    assert_close(
        rf.RandomField(kernel, x, method="fft").covariance(x), kernel(x).to_dense(), atol=1e-3, rtol=0
    )


def test_the_flow_of_a_sum_on_its_own_nodes():
    grid, base = rf.Grid((7, 6)), rf.MaternKernel(3.5, 0.6) + kernels.PeriodicKernel()
    f = rf.RandomField(rf.DivergenceFreeKernel(base, 2), grid, method="fft", tol=0.01).sample((2,))
    assert_close(f.values().flatten(1, 2), f(grid.points))


def test_the_variance_of_an_operator_on_two_outputs():
    kernel = kernels.MultitaskKernel(rf.MaternKernel(3.5, 1.0), 2)
    field = rf.RandomField(kernel, rf.Box(0, 1), method="newton", rank=3)
    x, op = torch.rand(1, 1), rf.Component(0) + rf.Component(1)
    drawn = field.path(torch.eye(field.num_coefficients))(x, op).square().sum(0)
    assert_close(field.truncation_variance(x, op), kernel(x).to_dense().sum() - drawn)
