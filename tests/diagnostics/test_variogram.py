import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrf as rf
from torchrf.diagnostics import variogram


def test_it_matches_gstat(shared_data):
    meuse, oracle = shared_data("meuse"), shared_data("oracle_gstat_meuse_variogram")
    found = variogram(np.log(meuse["zinc"]), meuse[["x", "y"]])
    assert found.count.tolist() == oracle["np"].tolist()
    assert np.allclose(found.distance, oracle["dist"], rtol=1e-6)
    assert np.allclose(found.gamma, oracle["gamma"], rtol=1e-6)


@given(st.lists(st.integers(4, 9), min_size=1, max_size=3), st.integers(1, 9))
def test_the_fft_sums_the_same_pairs(shape, bins):
    grid = rf.Grid(shape, upper=[1.0, 2.5, 0.7][: len(shape)], dtype=torch.float64)
    values = 1e4 + torch.randn(3, *shape, dtype=torch.float64)
    fast, slow = (variogram(values.flatten(1), points, bins=bins) for points in (grid, grid.points))
    assert torch.equal(fast.count, slow.count)
    assert torch.allclose(fast.distance, slow.distance)
    assert torch.allclose(fast.gamma, slow.gamma)


def test_many_points_are_summed_in_blocks():
    x = torch.rand(1200, 2, dtype=torch.float64)
    found = variogram(x[:, 0], x, bins=[0.0, 2.0])
    assert found.count.item() == 1200 * 1199 // 2
    assert found.gamma.item() == pytest.approx(x[:, 0].var().item())


def test_a_periodic_grid_wraps_round(dtype):
    grid = rf.Grid(16, periodic=True, dtype=dtype)
    found = variogram(torch.cos(2 * math.pi * grid.points[:, 0]), grid, bins=8, max_distance=0.5)
    assert found.count.tolist() == [16] * 7 + [8]
    assert torch.allclose(found.gamma, (1 - torch.cos(2 * math.pi * found.distance)) / 2, atol=1e-6)


def test_paths_show_their_kernel():
    f = rf.RandomField(rf.MaternKernel(nu=0.5, lengthscale=0.05), rf.Grid(200)).sample((500,))
    found = variogram(f, bins=30)
    assert (found.gamma + torch.expm1(-found.distance / 0.05)).abs().max() < 4 * math.sqrt(2 / 5000)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"samples": [1.0, 2.0]}, "samples must end in"),
        ({"samples": [1.0, math.nan, 2.0]}, "finite"),
        ({"points": None}, "points must be"),
        ({"bins": [2.0, 1.0]}, "bins"),
        ({"bins": [0.0, 1.0], "max_distance": 1.0}, "max_distance"),
        ({"max_distance": 0.1}, "no two points"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(ValueError, match=words):
        variogram(**{"samples": [1.0, 2.0, 0.0], "points": [0.0, 1.0, 5.0], **change})
