import math

import numpy as np
import pytest
import torch

import torchrf as rf
from tests.sphere.reference import scattered

pytestmark = pytest.mark.usefixtures("double")


def test_degrees_go_there_and_back(dtype):
    lon, lat = 360 * torch.rand(50, dtype=dtype), 178 * torch.rand(50, dtype=dtype) - 89
    x = rf.from_lonlat(lon, lat, 6371)
    assert x.dtype == dtype and rf.Sphere(6371).contains(x).all()
    torch.testing.assert_close(rf.to_lonlat(x), (lon, lat))
    torch.testing.assert_close(x[:, 2], 6371 * lat.deg2rad().sin())


def test_both_ranges_of_longitude_and_all_ways_to_a_pole_give_the_same_point():
    assert torch.equal(rf.from_lonlat([-170.5, -180, 0], 12.0), rf.from_lonlat([189.5, 180, 360], 12.0))
    assert rf.from_lonlat(np.array([0, 123]), -90, 2).tolist() == [[0, 0, -2]] * 2


def test_a_grid_runs_from_north_to_south_and_eastward():
    grid = rf.LonLatGrid((3, 5), 7.0)
    assert grid.lat.tolist() == [60, 0, -60] and grid.lon.tolist() == [36, 108, 180, 252, 324]
    torch.testing.assert_close(grid.points, rf.from_lonlat(grid.lon, grid.lat[:, None], 7.0))
    torch.testing.assert_close(grid.project(1.1 * grid.points + 0.1), grid.points)
    left, right = grid.neighbors_of(grid.points[[4, 12]])
    torch.testing.assert_close((left, right), (grid.points[[4, 4, 7, 12]], grid.points[[9, 0, 12, 13]]))


@pytest.mark.parametrize(("domain", "error"), [(rf.Sphere(3.0), 1e-12), (rf.LonLatGrid((40, 60), 3.0), 1e-3)])
def test_quadrature_is_over_the_surface(domain, error):
    points, weights = domain.quadrature(200)
    assert float(weights @ points[:, 2] ** 2) == pytest.approx(4 * math.pi * 3**4 / 3, rel=error)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rf.from_lonlat([48.9], [151.2]), "swapped"),
        (lambda: rf.from_lonlat([0, 1, 2], [0, 1]), "broadcast"),
        (lambda: rf.from_lonlat([math.nan], [0]), "finite"),
        (lambda: rf.Sphere(-1), "radius"),
        (lambda: rf.LonLatGrid(8), "nlat, nlon"),
        (lambda: rf.LonLatGrid((8, 0)), "at least 1"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("domain", [rf.Sphere(6371), rf.LonLatGrid((4, 8), 6371)])
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_points_off_the_surface_are_refused(domain, method):
    field = rf.RandomField(rf.RBFKernel(6000), domain, method=method)
    for call in (field.sample(), field.covariance, field.truncation_variance):
        for x in (scattered(3), scattered(3, 6375), torch.rand(3, 2), rf.LonLatGrid((4, 8))):
            with pytest.raises(ValueError, match="from_lonlat"):
                call(x)
        call(scattered(3, 6371, torch.float32))
