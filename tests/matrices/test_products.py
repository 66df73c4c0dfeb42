"""Tiled, sparse and FFT products against the dense matrix."""

import pytest
import torch

import torchrf as rf
from torchrf.kernels import freeze
from torchrf.matrices import tiled as products
from torchrf.matrices.circulant import Embedding, GridProduct
from torchrf.matrices.tiled import TiledProduct
from torchrf.operators import functionals

pytestmark = pytest.mark.usefixtures("double")


def assert_same_with_gradient(ours, dense, parameter):
    torch.testing.assert_close(ours, dense)
    slopes = [
        torch.autograd.grad(result.sin().sum(), parameter, retain_graph=True) for result in (ours, dense)
    ]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("storage", [0, 2e6, 1e9])
@pytest.mark.parametrize("symmetric", [True, False])
def test_tiles(storage, symmetric, monkeypatch):
    monkeypatch.setattr(products, "GRAPH_LIMIT", 0)
    kernel, rows = rf.MaternKernel(1.5, 0.3), functionals(torch.rand(800, 2))
    columns, covariance = rows if symmetric else functionals(torch.rand(400, 2)), freeze(kernel)
    product = TiledProduct(covariance, rows, None if symmetric else columns, storage)
    vectors = torch.randn(len(columns), 3)
    dense = covariance(rows, columns) @ vectors
    with torch.no_grad():
        product(vectors)
        torch.testing.assert_close(product(vectors), dense)
    assert sum(tile.nbytes for tile in product.tiles_cache.values()) <= storage
    assert_same_with_gradient(product(vectors), dense, kernel.raw_lengthscale)


def test_compact_support_skips_tiles():
    kernel, sites = rf.WendlandKernel(1, 3, 0.02), functionals(torch.linspace(0, 1, 1800)[:, None])
    covariance, vectors = freeze(kernel), torch.randn(1800, 2)
    product = TiledProduct(covariance, sites, None, 0)
    assert product.size < 0.2 * 8 * 1800**2
    assert_same_with_gradient(product(vectors), covariance(sites, sites) @ vectors, kernel.raw_lengthscale)


@pytest.mark.parametrize("shape", [(30,), (7, 10), (1, 9), (4, 5, 3)])
def test_fft(shape):
    grid, base = rf.Grid(shape, lower=-1.0, upper=2.0), rf.MaternKernel(0.5, 0.7)
    covariance = freeze(rf.AnisotropicKernel(base, torch.randn(len(shape), len(shape))))
    nodes = torch.randperm(grid.size)[: grid.size // 2]
    sites, vectors = functionals(grid.points[nodes]), torch.randn(len(nodes), 3)
    ours = GridProduct(covariance, Embedding(grid, nodes), sites).everywhere(vectors)
    assert_same_with_gradient(ours, covariance(grid.points, sites) @ vectors, base.raw_lengthscale)
