"""Products with a stationary kernel's matrix on a grid, by FFT."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchrf._core.execution import concrete
from torchrf._core.memory import chunks
from torchrf.covariance import Covariance
from torchrf.domains import Grid
from torchrf.io import stored
from torchrf.matrices.tiled import learnable
from torchrf.operators import Functionals


@stored("matrix/circulant_embedding", tensors="nodes", numbers="shape spacing torus cells")
class Embedding:
    """Where some nodes of a Grid lie in a torus on which a stationary kernel's matrix is circulant."""

    def __init__(self, grid: Grid, nodes: Tensor) -> None:
        self.shape, self.spacing, self.nodes = grid.shape, grid.spacing, nodes
        self.torus = tuple(n if grid.periodic else next_fast_len(2 * n - 1, real=True) for n in grid.shape)
        self.cells = math.prod(self.torus)


@stored("matrix/circulant", objects="kernel embedding sites", caches="spectrum_cache")
class GridProduct:
    """v ↦ K(nodes, nodes) v by FFT, exactly: the embedding need not be positive definite."""

    cheap = True

    def __init__(self, kernel: Covariance, embedding: Embedding, sites: Functionals) -> None:
        self.kernel, self.embedding, self.sites = kernel, embedding, sites
        self.spectrum_cache: Tensor | None = None

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.everywhere(vectors).index_select(-2, self.embedding.nodes)

    def everywhere(self, vectors: Tensor) -> Tensor:
        """K(all nodes, nodes) v."""
        if not concrete(vectors) or learnable(self.kernel, self.sites):
            spectrum = self._spectrum()
        else:
            if self.spectrum_cache is None:
                with torch.inference_mode(False), torch.no_grad():
                    self.spectrum_cache = self._spectrum()
            spectrum = self.spectrum_cache
        shape, torus = self.embedding.shape, self.embedding.torus
        axes, pieces = tuple(range(-len(shape), 0)), []
        for columns in chunks(
            vectors.shape[-1], self.embedding.cells * vectors.shape[:-2].numel(), vectors.device
        ):
            rows = vectors[..., columns].mT
            image = rows.new_zeros(*rows.shape[:-1], math.prod(shape)).index_add(
                -1, self.embedding.nodes, rows
            )
            image = torch.fft.irfftn(
                torch.fft.rfftn(image.unflatten(-1, shape), torus, axes) * spectrum, torus, axes
            )
            pieces.append(image[(..., *[slice(n) for n in shape])].flatten(-len(shape)))
        return torch.cat(pieces, -2).mT

    def _spectrum(self) -> Tensor:
        torus, like = self.embedding.torus, self.sites.points
        steps = [(torch.arange(n, dtype=like.dtype, device=like.device) + n // 2) % n - n // 2 for n in torus]
        axes = [step * spacing for step, spacing in zip(steps, self.embedding.spacing, strict=True)]
        lags = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(torus))
        column = self.kernel(lags, lags[:1]).mT.unflatten(-1, torus)
        return torch.fft.rfftn(column, dim=tuple(range(-len(torus), 0))).real
