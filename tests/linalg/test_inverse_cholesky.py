import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.linalg.matrices import kernel_matrix
from torchrf.linalg import vecchia
from torchrf.linalg.neighbors import coarse_to_fine, earlier_neighbors, spatial_order
from torchrf.linalg.thinning import thin

pytestmark = pytest.mark.usefixtures("double")


@given(size=st.integers(1, 300), dim=st.integers(1, 4), count=st.integers(1, 12))
def test_earlier_neighbors_match_brute_force(size, dim, count):
    points = np.random.default_rng(size).random((size, dim))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    for row, found in enumerate(earlier_neighbors(points, count)):
        assert found[found >= 0].tolist() == np.argsort(distance[row, :row])[:count].tolist()


@given(size=st.integers(1, 400), levels=st.integers(1, 30))
def test_ordering_visits_all_points_and_repeats_last(size, levels):
    points = np.random.default_rng(size).integers(levels, size=(size, 2)).astype(float)
    order = np.concatenate(coarse_to_fine(points))
    assert sorted(order) == list(range(size))
    distinct = len(np.unique(points, axis=0))
    assert len(np.unique(points[order[:distinct]], axis=0)) == distinct


@given(size=st.integers(0, 200))
def test_spatial_order_makes_runs_that_do_not_overlap(size):
    points = np.random.default_rng(size).random((size, 1))
    runs = np.split(points[spatial_order(points, 5), 0], range(5, size, 5))
    assert np.concatenate([np.sort(run) for run in runs]).tolist() == sorted(points[:, 0])


def test_all_neighbors_give_the_exact_inverse():
    points = torch.rand(25, 3)
    matrix = torch.stack([kernel_matrix("matern", points, scale) for scale in (0.2, 0.7)])
    factor = vecchia(lambda i, j: matrix[:, i, j], points, neighbors=40)
    torch.testing.assert_close(factor(torch.eye(25)), torch.linalg.inv(matrix))
    torch.testing.assert_close(factor.logdet(), torch.logdet(matrix))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_condition_number_is_small(dim):
    points = torch.rand(500, dim)
    matrix = kernel_matrix("matern", points, 0.1)
    factor = vecchia(lambda i, j: matrix[i, j], points)
    assert torch.linalg.cond(factor.matmul(factor.matmul(matrix).T)) < 3


@pytest.mark.parametrize("product", ["matmul", "rmatmul"])
def test_products_agree_under_vmap(product):
    points, vectors = torch.rand(50, 2), torch.randn(3, 50, 2)
    matrix = kernel_matrix("exponential", points)
    apply = getattr(vecchia(lambda i, j: matrix[i, j], points, 5), product)
    torch.testing.assert_close(torch.func.vmap(apply)(vectors), apply(vectors))


@pytest.mark.parametrize("name", ["matern", "rbf"])
def test_thinning_bounds_the_conditional_variance(name):
    points = torch.cat([torch.rand(300, 2), 0.5 + 1e-4 * torch.rand(100, 2)]).repeat(2, 1)
    matrix = kernel_matrix(name, points, 0.5) + 1e-6 * torch.eye(800)
    budget = torch.full((800,), 1e-3)
    sites = points.cpu().numpy()
    kept, dropped, _, bound = thin(lambda i, j: matrix[i, j], sites, coarse_to_fine(sites), budget, 15)
    cross = matrix[kept][:, dropped]
    left = matrix.diagonal()[dropped] - (cross * torch.linalg.solve(matrix[kept][:, kept], cross)).sum(0)
    assert len(kept) <= 301
    assert (left <= bound + 1e-10).all()
    assert (bound <= 1e-3).all()
