import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import torchrf as rf


def ring(x):
    return (x.norm(dim=1) - 0.75).abs() < 0.25


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_interior_points_are_halton(dim, dtype):
    points = rf.Box([-1] * dim, 3, dtype=dtype).interior(50)
    wanted = -1 + 4 * qmc.Halton(dim, scramble=False).random(51)[1:]
    torch.testing.assert_close(points, torch.tensor(wanted, dtype=dtype))


@pytest.mark.parametrize("dim", [2, 3, 4, 9])
def test_ball_points_and_normals(dim, double):
    ball = rf.Ball([2.0] * dim, 0.5)
    surface, inner = ball.boundary(200), ball.interior(300)
    torch.testing.assert_close((surface - 2).norm(dim=1), torch.full((200,), 0.5))
    torch.testing.assert_close(ball.normal(surface), (surface - 2) / 0.5)
    assert inner.shape == (300, dim) and (inner - 2).norm(dim=1).max() < 0.5
    assert (surface.mean(0) - 2).abs().max() < 0.05


@pytest.mark.parametrize("upper", [[2, 1], [1, 2, 3]])
def test_box_boundary_lies_on_every_face(upper, double):
    box = rf.Box(0, upper)
    points = box.boundary(120)
    assert len(points.unique(dim=0)) == 120
    assert (points == 0).any(0).all() and (points == torch.tensor(upper)).any(0).all()
    assert not box.contains(points + 1e-3 * box.normal(points)).any()
    assert box.contains(points - 1e-3 * box.normal(points)).all()


def test_an_interval_has_two_boundary_points():
    assert rf.Box(2, 5).boundary(10).tolist() == rf.Ball([3.5], 1.5).boundary(2).tolist() == [[2], [5]]


def test_region():
    region = rf.Region(rf.Box([-1, -1], [1, 1]), ring)
    assert ring(region.interior(500)).all()
    assert region.volume == pytest.approx(math.pi * 0.75, rel=2e-3)
    radii = region.probes(1000).norm(dim=1)
    assert radii.min() == pytest.approx(0.5, abs=1e-5) and radii.max() == pytest.approx(1, abs=1e-5)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.booleans())
def test_grid_nodes_are_row_major(shape, periodic):
    axes = [np.linspace(-1, 2, n, endpoint=not periodic) for n in shape]
    wanted = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    np.testing.assert_allclose(
        rf.Grid(shape, -1, 2, periodic, dtype=torch.float64).points.cpu(), wanted, atol=1e-15
    )


def test_map_coordinates_are_not_rounded():
    grid = rf.Grid((11, 11), [500000.1, 5700000.1], [500010.1, 5700010.1])
    assert grid.dtype == torch.float32 and grid.points.dtype == grid.lower.dtype == torch.float64
    assert grid.points[0].tolist() == [500000.1, 5700000.1]
    assert rf.Grid((11, 11)).points.dtype == torch.float32


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        (np.zeros(2), torch.float64),
        (torch.zeros(2), torch.float32),
        ([0, 0], torch.float32),
        (np.zeros(2, int), torch.float32),
    ],
)
def test_dtype_follows_the_arguments(given, wanted):
    assert rf.Box(given, 1).dtype == rf.PointSet(given).dtype == wanted


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rf.Box([0, 1], [1, 0]), "inverted"),
        (lambda: rf.Box([0, 0], [1, 0]), "empty"),
        (lambda: rf.Box([0, 0], [1, 1, 1]), "lower has 2"),
        (lambda: rf.Box([0, math.nan], [1, 1]), "lower must be finite"),
        (lambda: rf.Box(0, 1, dtype=torch.int64), "dtype"),
        (lambda: rf.Box(0, 1).normal([0.5]), "boundary"),
        (lambda: rf.Grid((0, 4)), "shape"),
        (lambda: rf.Grid((2.5, 4)), "shape"),
        (lambda: rf.Grid(()), "shape"),
        (lambda: rf.Grid((4, 4), 0, [1, 2, 3]), "upper"),
        (lambda: rf.Ball([0, 0], -1), "radius"),
        (lambda: rf.Region(rf.Box(0, 1), lambda x: x[:, 0] > 2), "empty"),
        (lambda: rf.Region(rf.Box(0, 1), lambda x: x[:, 0]), "booleans"),
        (lambda: rf.PointSet(torch.empty(0, 2)), "empty"),
        (lambda: rf.PointSet([[0, math.inf]]), "finite"),
        (lambda: rf.PointSet("points"), "real numbers"),
    ],
)
def test_bad_domains_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_rounded_nodes_stay_inside_when_widened():
    grid = rf.Grid((7, 31), 20, [20.38692, 20.94306], dtype=torch.float32)
    assert grid.points.dtype == torch.float32 and grid.holds(grid.points.double())
    assert not grid.holds(grid.points.double() + 1e-4)
