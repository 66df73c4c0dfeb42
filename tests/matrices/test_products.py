"""Tiled, sparse and FFT products against the dense matrix."""

import pytest
import torch

import torchrf as rf
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.kernels import freeze
from torchrf.matrices import KernelMatrix, tiled
from torchrf.matrices.circulant import Embedding
from torchrf.operators import functionals

pytestmark = pytest.mark.usefixtures("double")


def assert_same_with_gradient(ours, dense, parameter):
    torch.testing.assert_close(ours, dense)
    slopes = [
        torch.autograd.grad(result.sin().sum(), parameter, retain_graph=True) for result in (ours, dense)
    ]
    torch.testing.assert_close(*slopes)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiled.Tiles, "_side", lambda self: 45)
    monkeypatch.setattr(tiled, "GRAPH_LIMIT", 0)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("storage", [0, 2e5, 1e9])
@pytest.mark.parametrize("symmetric", [True, False])
def test_tiles(storage, symmetric):
    kernel, rows = rf.MaternKernel(1.5, 0.3), functionals(torch.rand(300, 2))
    columns, covariance = rows if symmetric else functionals(torch.rand(200, 2)), freeze(kernel)
    matrix = KernelMatrix(covariance, rows, None if symmetric else columns, storage=storage)
    vectors = torch.randn(len(columns), 3)
    dense = covariance(rows, columns) @ vectors
    with torch.no_grad():
        matrix.matmul(vectors)
        torch.testing.assert_close(matrix.matmul(vectors), dense)
    stored = sum(tile.nbytes for tile in (matrix.tiles.stored_cache or {}).values())
    assert min(storage, matrix.tiles.size) / 2 <= stored <= storage
    assert_same_with_gradient(matrix.matmul(vectors), dense, kernel.raw_lengthscale)


def shuffled_partials(count):
    return FunctionalList.partials(torch.rand(count, 2), 1)[torch.randperm(3 * count)]


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("leading", [(), (2,), (3, 1)])
def test_lists_of_derivatives_under_a_batch(leading):
    kernel = rf.MaternKernel(2.5, torch.tensor([[[30.0]], [[0.3]]]), batch_shape=torch.Size([2]))
    covariance, rows, columns = freeze(kernel), shuffled_partials(100), shuffled_partials(50)
    weights, noise = torch.randn(*leading, 150), torch.rand(2, 150)
    for matrix, dense in [
        (KernelMatrix(covariance, rows, columns), rows.against(covariance, columns)),
        (
            KernelMatrix(covariance, columns, diagonal=noise),
            columns.against(covariance, columns) + noise.diag_embed(),
        ),
    ]:
        wanted = (dense @ weights[..., None])[..., 0]
        assert_same_with_gradient(matrix.apply(weights), wanted, kernel.raw_lengthscale)
        i, j = torch.randint(150, (2, 400)).repeat(1, 2)
        j[:400] = i[:400]
        assert_same_with_gradient(matrix(i, j), dense[:, i, j], kernel.raw_lengthscale)
        torch.testing.assert_close(torch.func.vmap(matrix)(i[None], j[None])[0], dense[:, i, j])


@pytest.mark.usefixtures("small_tiles")
def test_recomputed_tiles_reach_the_weights_the_points_and_a_closure():
    slope, x, y = torch.tensor(0.7), torch.rand(200, 1), torch.rand(150, 1)
    kernel = rf.OperatorKernel(rf.MaternKernel(1.5), rf.Identity() * (lambda t: 1 + slope * t[:, 0]))
    covariance, weights = freeze(kernel.requires_grad_(False)), torch.randn(150)
    for tensor in (weights, x, slope):
        tensor.requires_grad_()
        ours = KernelMatrix(covariance, functionals(x), functionals(y)).apply(weights)
        assert_same_with_gradient(ours, covariance(x, y) @ weights, tensor)


def test_compact_support_skips_tiles():
    kernel, sites = rf.WendlandKernel(1, 3, 0.02), functionals(torch.linspace(0, 1, 1800)[:, None])
    covariance, vectors = freeze(kernel), torch.randn(1800, 2)
    matrix = KernelMatrix(covariance, sites, clustered=True)
    assert matrix.tiles.size < 0.2 * 8 * 1800**2
    assert_same_with_gradient(
        matrix.matmul(vectors), covariance(sites, sites) @ vectors, kernel.raw_lengthscale
    )


@pytest.mark.parametrize("shape", [(30,), (7, 10), (1, 9), (4, 5, 3)])
def test_fft(shape):
    grid, base = rf.Grid(shape, lower=-1.0, upper=2.0), rf.MaternKernel(0.5, 0.7)
    covariance = freeze(rf.AnisotropicKernel(base, torch.randn(len(shape), len(shape))))
    nodes = torch.randperm(grid.size)[: grid.size // 2]
    sites, vectors = functionals(grid.points[nodes]), torch.randn(len(nodes), 3)
    dense, embedding = covariance(grid.points, sites) @ vectors, Embedding(grid, nodes)
    everywhere = KernelMatrix(covariance, functionals(grid.points), sites, embedding=embedding)
    assert_same_with_gradient(everywhere.matmul(vectors), dense, base.raw_lengthscale)
    among = KernelMatrix(covariance, sites, embedding=embedding)
    assert_same_with_gradient(among.apply(vectors[:, 0]), dense[nodes, 0], base.raw_lengthscale)
