import numpy as np
import pytest

import torchrf as rf
from tests.conditioning.reference import array, assert_near

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize(("drift", "column"), [(0, "ok_pred"), (1, "uk_pred")])
def test_kt3d(shared_data, drift, column):
    data, oracle = shared_data("kt3d_2d_data"), shared_data("oracle_kt3d_2d")
    kernel = rf.scaled(rf.MaternKernel(nu=0.5, lengthscale=1000.0), 500.0)
    post = rf.condition(kernel, rf.Observation(data[["x", "y"]], data.value), drift=drift)
    assert_near(post.mean(oracle[["x", "y"]]), oracle[column], 1e-5)


def test_gstat_meuse(shared_data):
    data, grid = shared_data("meuse"), shared_data("meuse_grid")[["x", "y"]]
    oracle, nugget = shared_data("oracle_gstat_meuse_ok_summary"), 0.05066243
    kernel = rf.scaled(rf.SphericalKernel(897.0209), 0.59060780)
    post = rf.condition(kernel, rf.Observation(data[["x", "y"]], np.log(data.zinc), noise=nugget), drift=0)
    for column, values in (("pred", array(post.mean(grid))), ("var", array(post.variance(grid)) + nugget)):
        summary = np.insert(np.quantile(values, [0, 0.25, 0.5, 0.75, 1]), 3, values.mean())
        assert_near(summary, oracle[column], 1e-6)
