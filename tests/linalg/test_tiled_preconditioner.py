"""The tiled preconditioner and its pattern, against dense algebra."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrf as rf
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.kernels import freeze
from torchrf.linalg.tiled_preconditioner import preconditioner_stages
from torchrf.linalg.tiles import levels
from torchrf.matrices import KernelMatrix
from torchrf.matrices.preconditioner import tiled_preconditioner

pytestmark = pytest.mark.usefixtures("double")


def stages_of(points, neighbors):
    places = points.cpu().numpy()
    return preconditioner_stages(places, np.concatenate(levels(places)), neighbors, points.device)


def matrix_of(kernel, points, noise, derivatives=0):
    sites = FunctionalList.partials(points, derivatives)
    return KernelMatrix(freeze(kernel), sites, diagonal=torch.full((len(sites),), noise))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.integers(1, 5), st.sampled_from([0, 1, 5, 12, 40]), st.sampled_from([0, 8]))
def test_every_point_is_in_one_tile_and_after_its_conditioning_set(count, dim, neighbors, digits):
    points = 1e5 + np.random.default_rng(count).standard_cauchy((count, dim)).round(digits)
    before = set()
    for stage in stages_of(torch.as_tensor(points), neighbors):
        for own, near in zip(stage.own.tolist(), stage.given.tolist(), strict=True):
            own, near = ([index for index in row if index >= 0] for row in (own, near))
            assert len(set(near)) == len(near) <= neighbors and set(near) <= before
            assert not before & set(own)
            before |= set(own)
    assert before == set(range(count))


@pytest.mark.parametrize("derivatives", [0, 1])
def test_each_tile_is_whitened_against_its_conditioning_set(derivatives):
    kernel = rf.MaternKernel(2.5, torch.tensor([0.1, 0.3]).view(2, 1, 1), batch_shape=torch.Size([2]))
    matrix = matrix_of(kernel, torch.rand(47, 2), 1e-3, derivatives)
    count, stages = len(matrix.rows), stages_of(matrix.rows.points, 12)
    left = torch.rand(count, 2)
    factor = tiled_preconditioner(matrix, stages, (left, -left))
    dense, wanted = factor.to_dense(), torch.zeros(2, count, count)
    full = matrix.to_dense() + left @ left.T
    for stage in stages:
        for own, index in zip(stage.own, stage.index, strict=True):
            own, index = own[own >= 0], index[index >= 0]
            inverse = torch.linalg.cholesky(full[:, index[:, None], index]).inverse()
            wanted[:, own[:, None], index] = inverse[:, -len(own) :]
    torch.testing.assert_close(dense, wanted)
    vectors = torch.randn(3, 1, count, 2)
    torch.testing.assert_close(factor.matmul(vectors), wanted @ vectors)
    torch.testing.assert_close(factor.rmatmul(vectors), wanted.mT @ vectors)


@pytest.mark.parametrize(("dim", "unit", "nu"), [(1, 1e-3, 2.5), (2, 1e4, 1.5), (3, 1.0, 0.5)])
@pytest.mark.parametrize(("clustered", "bound"), [(0, 2), (200, 10)])
def test_the_whitened_matrix_is_near_the_identity(dim, unit, nu, clustered, bound):
    # Tiles at the rim of a cluster are scattered, and screen less well.
    points = unit * torch.cat([torch.rand(600 - clustered, dim), 0.5 + 0.02 * torch.randn(clustered, dim)])
    matrix = matrix_of(rf.MaternKernel(nu, 0.2 * unit), points, 1e-4)
    factor = tiled_preconditioner(matrix, stages_of(points, 128))
    assert torch.linalg.cond(factor.matmul(factor.matmul(matrix.to_dense()).mT)) < bound


def test_the_gradient_of_a_large_factor_is_that_of_its_values(monkeypatch):
    monkeypatch.setattr(
        "torchrf.linalg.tiled_factor.chunks", lambda n, *_: [slice(k, k + 1) for k in range(n)]
    )
    kernel, points, z = rf.MaternKernel(1.5, 0.2), torch.rand(70, 2), torch.randn(70, 1)

    def energy():
        factor = tiled_preconditioner(matrix_of(kernel, points, 1e-3), stages_of(points, 12))
        assert len(factor.rows) > 8
        return factor.matmul(z).square().sum()

    (slope,) = torch.autograd.grad(energy(), kernel.raw_lengthscale)
    with torch.no_grad():
        kernel.raw_lengthscale += 1e-5
        above = energy()
        kernel.raw_lengthscale -= 2e-5
        assert float(slope) == pytest.approx(float(above - energy()) / 2e-5, rel=1e-5)


def test_an_indefinite_matrix_is_refused():
    points = torch.rand(50, 2)
    with pytest.raises(rf.ToleranceError, match="not positive definite"):
        tiled_preconditioner(matrix_of(rf.MaternKernel(), points, -0.1), stages_of(points, 12))
