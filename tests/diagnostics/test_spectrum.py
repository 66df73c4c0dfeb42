import math

import pytest
import torch

import torchrf as rf
from torchrf.diagnostics import smoothness, spectrum


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(256,), (96, 64)])
def test_the_spectrum_is_materns(shape, periodic, dtype):
    d, nu, scale = len(shape), 1.5, 3 / 0.15**2
    grid = rf.Grid(shape, upper=[3.0, 2.0][:d], periodic=periodic, dtype=dtype)
    found = spectrum(rf.RandomField(rf.MaternKernel(nu, 0.15), grid, mean=5.0).sample((400 // d**2,)))
    factor = math.gamma(nu + d / 2) / math.gamma(nu) / math.pi ** (d / 2) * scale**nu
    ratio = found.density * (scale + found.frequency**2) ** (nu + d / 2) / factor
    unaliased = found.frequency < 0.4 * math.pi / max(grid.spacing)
    assert ((ratio - 1).abs() < 0.05 + 4 * (2 * d**2 / 400 / found.count).sqrt())[unaliased].all()


@pytest.mark.parametrize("gap", [0.5, 1.0, 1.5])
@pytest.mark.parametrize("shape", [(512,), (96, 96)])
def test_sobolev_paths_lose_half_the_dimension(shape, gap, dtype):
    d = len(shape)
    kernel = rf.MaternKernel.sobolev(gap + d / 2, d, scale=0.15)
    f = rf.RandomField(kernel, rf.Grid(shape, dtype=dtype)).sample((20,))
    assert smoothness(f) == pytest.approx(gap, abs=0.1)


@pytest.mark.parametrize(("nu", "angle"), [(1.0, None), (1.5, None), (2.5, None), (1.5, 0.5)])
def test_a_long_lengthscale_leaves_the_roughness(nu, angle, double):
    kernel = rf.MaternKernel(nu, 2.0)
    kernel = kernel if angle is None else rf.AnisotropicKernel.from_angles(kernel, [1.0, 0.5], angle)
    assert smoothness(rf.RandomField(kernel, rf.Grid((128, 128))).sample((8,))) == pytest.approx(nu, abs=0.1)


def test_the_roughest_axis_decides():
    walks = torch.randn(400, 60, 60, dtype=torch.float64).cumsum(1).cumsum(2).cumsum(2)
    assert smoothness(walks, rf.Grid((60, 60)), lag=2) == pytest.approx(0.5, abs=0.1)


def test_analytic_paths_give_a_lower_bound(dtype):
    grid = rf.Grid(100, dtype=dtype)
    with pytest.warns(rf.AccuracyWarning, match="lower bound"):
        assert smoothness(torch.sin(9 * grid.points[:, 0]), grid) > 2.5


@pytest.mark.parametrize("estimate", [spectrum, smoothness])
def test_bad_grids(estimate):
    with pytest.raises(TypeError, match="must be a Grid"):
        estimate(torch.rand(30), torch.rand(30))
    with pytest.raises(ValueError, match="nodes"):
        estimate(torch.rand(3), rf.Grid(3))
