"""Paths as models of BoTorch. Only this module needs BoTorch."""

import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from torchrf._core.devices import move_like
from torchrf.field import Path
from torchrf.field.combined import CombinedPath

__all__ = ["PathModel"]


class PathModel(DeterministicModel):
    """Drawn functions as a deterministic model, which `optimize_acqf` can maximise: Thompson sampling.

    `model(X)` is `path(X)` with a last axis for the outputs, so X `(..., q, d)` broadcasts against the paths' shape,
    as BoTorch's `optimize_posterior_samples` needs. In `model.posterior(X)`, which acquisition functions call,
    several paths are the members of an ensemble, and each is read at all of X.

    Args:
        path: One path or several, of a prior or a posterior, with any number of outputs.

    Examples:
        >>> import torch, torchrf as rf
        >>> from botorch.acquisition import PosteriorMean
        >>> from botorch.optim import optimize_acqf
        >>> post = rf.condition(rf.MaternKernel(lengthscale=0.3), rf.Observation([0.0, 0.5, 1.0], [0.0, 9.0, 0.0]))
        >>> path = post.field(rf.Box(0, 1, dtype=torch.float64)).sample()
        >>> bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> x, _ = optimize_acqf(PosteriorMean(PathModel(path)), bounds, q=1, num_restarts=2, raw_samples=16)
        >>> abs(x.item() - 0.5) < 0.1
        True
    """

    def __init__(self, path: Path) -> None:
        if not isinstance(path, Path | CombinedPath):
            raise TypeError(f"path must be a Path, as field.sample() returns; got {type(path).__name__}")
        super().__init__()
        self.path, self._num_outputs = path, path.num_outputs or 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def forward(self, X: Tensor) -> Tensor:
        """The values `(..., q, outputs)`, in the dtype and on the device of X."""
        values = move_like(self.path(X), X)
        return values if self.path.num_outputs else values.unsqueeze(-1)

    def _forward(self, X: Tensor) -> Tensor:
        values = self.forward(X.reshape(*X.shape[:-2], *[1] * len(self.path.shape), *X.shape[-2:]))
        return values.reshape(*X.shape[:-2], -1, *values.shape[-2:])
