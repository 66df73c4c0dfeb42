"""Products with a stationary kernel's matrix on a grid, by FFT. They are exact, whatever the spectrum's sign."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf.covariance import Covariance
from torchrf.domains import Grid
from torchrf.io import stored


@stored("matrix/circulant_embedding", tensors="nodes", numbers="shape spacing torus cells")
class Embedding:
    """Where some nodes of a Grid lie in a torus on which a stationary kernel's matrix is circulant."""

    def __init__(self, grid: Grid, nodes: Tensor) -> None:
        self.shape, self.spacing, self.nodes = grid.shape, grid.spacing, nodes
        self.torus = tuple(n if grid.periodic else next_fast_len(2 * n - 1, real=True) for n in grid.shape)
        self.cells = math.prod(self.torus)

    def spectrum(self, covariance: Covariance) -> Tensor:
        """The eigenvalues of the circulant matrix, with an axis for the vectors after the batch's."""
        torus, device = self.torus, self.nodes.device
        steps = [(torch.arange(n, device=device) + n // 2) % n - n // 2 for n in torus]
        axes = [step.to(precise_dtype(device)) * h for step, h in zip(steps, self.spacing, strict=True)]
        lags = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(torus))
        column = covariance(lags, lags[:1]).mT.unflatten(-1, torus)
        return torch.fft.rfftn(column, dim=tuple(range(-len(torus), 0))).real

    def convolve(self, spectrum: Tensor, weights: Tensor) -> Tensor:
        """The sums on all the grid's nodes, from weights `(..., len(nodes))`."""
        if weights.dim() == 1:
            return self.convolve(spectrum, weights[None])[0]
        shape, torus = self.shape, self.torus
        axes, pieces = tuple(range(-len(shape), 0)), []
        for some in chunks(weights.shape[-2], self.cells * weights.shape[:-2].numel(), weights.device):
            rows = weights[..., some, :]
            image = rows.new_zeros(*rows.shape[:-1], math.prod(shape)).index_add(-1, self.nodes, rows)
            transform = torch.fft.rfftn(image.unflatten(-1, shape), torus, axes)
            image = torch.fft.irfftn(transform * spectrum, torus, axes)
            pieces.append(image[(..., *[slice(n) for n in shape])].flatten(-len(shape)))
        return torch.cat(pieces, -2)
