"""The Krylov samplers with a fixed number of steps, and the measurement of what they then miss."""

import dataclasses

import torch
from torch import Tensor
from tqdm import tqdm

from torchrf._core.execution import concrete
from torchrf._core.recompute import checkpointed
from torchrf.covariance import Covariance
from torchrf.expansions.base import Accuracy
from torchrf.expansions.krylov.weights import Layout, WeightedBasis
from torchrf.io import stored
from torchrf.linalg import textbook
from torchrf.linalg.matvec import Matvec
from torchrf.linalg.recurrence import first_steps, random_columns, tridiagonalize
from torchrf.matrices.tiled import learnable
from torchrf.operators import Functionals

# It keeps the recurrences going on a singular matrix, and shows in the measured error.
TEXTBOOK_NUGGET = 1e-8


@stored("krylov/fixed_steps", tensors="start", numbers="iterations sweeps")
@dataclasses.dataclass
class Steps:
    """The size that the user fixed. `start` is a fixed random column."""

    iterations: int
    sweeps: int
    start: Tensor


@stored("basis/krylov_fixed_steps", objects="steps", caches="ensemble_cache")
class TextbookBasis(WeightedBasis):
    """Weights from a fixed number of unpreconditioned steps. But for Chebyshev's, they are not linear in z."""

    def __init__(self, kernel: Covariance, layout: Layout, steps: Steps) -> None:
        size = textbook.noise_size(layout.method, layout.skeleton.size, steps.iterations, steps.sweeps)
        super().__init__(kernel, layout, size)
        self.steps = steps
        self.ensemble_cache: list[tuple[float, Tensor]] | None = None

    def _weights(self, z: Tensor) -> Tensor:
        if not concrete(z):
            return self._run(self._gram().matmul, z)
        tracked = torch.is_grad_enabled() and (z.requires_grad or learnable(self.kernel, self.sites))
        held = 3 * self.steps.iterations if self.layout.method != "chebyshev" else 4
        pieces = z.split(self._affordable(held * (8 if tracked else 1)), -1)
        shown = tqdm(pieces, self.layout.method, unit=" blocks") if self.layout.progress else pieces
        parts = [
            checkpointed(self._run, self.padded, p) if tracked else self._run(self.padded, p) for p in shown
        ]
        return torch.cat(parts, -1)

    def _run(self, matvec: Matvec, z: Tensor) -> Tensor:
        steps = self.steps
        return textbook.textbook_weights(
            self.layout.method, matvec, z, steps.iterations, steps.sweeps, steps.start
        )

    def _affordable(self, held: int) -> int:
        """How many columns fit at once, if each holds that many vectors."""
        each = 8 * held * len(self.sites) * self.batch_shape.numel()
        return max(1, int(min(self.layout.memory_limit / 4, 2**28) / each))

    def features(self, at: Functionals) -> Tensor:
        if self.layout.method != "chebyshev":
            raise ValueError(
                "under iterations= these paths are not linear in z, so they have no basis functions; leave it out"
            )
        return self._weights(self.kernel(self.sites, at))

    def _factors(self, at: Functionals, kriged: bool = True) -> list[tuple[float, Tensor]]:
        if self.layout.method == "chebyshev":
            return [(1.0, self.features(at))]
        translates = self.kernel(self.sites, at)
        factors = [(share, weights.mT @ translates) for share, weights in self._ensemble()]
        if self.layout.method != "lanczos" or not kriged:
            return factors
        if self._dense_bytes(len(self.sites)) > self.layout.memory_limit:
            return factors[:1]
        return [*factors, (1.0, self._cholesky().matmul(translates))]

    def _ensemble(self) -> list[tuple[float, Tensor]]:
        if not concrete(self.nugget) or learnable(self.kernel, self.sites):
            return self._simulate()
        if self.ensemble_cache is None:
            with torch.inference_mode(False), torch.no_grad():
                self.ensemble_cache = self._simulate()
        return self.ensemble_cache

    def _simulate(self) -> list[tuple[float, Tensor]]:
        """Pairs (c, W) of a Monte Carlo estimate Σ c W Wᵀ, from a fixed seed.

        For the scans it is the weights' covariance, with the last sweep's fresh noise integrated out. For Lanczos
        it is the difference from a much longer run on the same z, which has far less noise than either.
        """
        count, iterations = len(self.sites), min(self.steps.iterations, len(self.sites))
        lanczos = self.layout.method == "lanczos"
        length = 2 * iterations + 20 if lanczos else iterations * self.steps.sweeps
        affordable = 2**33 // (count * length * (count + 20 * length))
        draws = max(32, min(1024, affordable)) if lanczos else max(8, min(64, affordable))
        noise = random_columns(self.nugget.new_empty(*self.batch_shape, self.size, 1), draws, seed=2)
        first, second = [], []
        for part in noise.split(self._affordable(3 * length), -1):
            if lanczos:
                run = tridiagonalize(first_steps(self.padded, part, length))
                pair = textbook.lanczos_weights(run, iterations), textbook.lanczos_weights(run, length)
            else:
                _, untouched, directions = textbook.scan(self.padded, part, iterations, self.steps.sweeps)
                pair = untouched, directions.flatten(-2)
            first.append(pair[0])
            second.append(pair[1])
        return [(1 / draws, torch.cat(first, -1)), ((-1 if lanczos else 1) / draws, torch.cat(second, -1))]

    def accuracy(self) -> Accuracy:
        """The error of an unbatched basis, on the points likeliest to be worst and on a spread of the others."""
        variances = self.kernel.diagonal(self.sites)
        crowding = self.product(torch.ones_like(self.nugget))[:, 0]
        ranked = (crowding, -crowding, -variances)
        spread = self.steps.start[:, 0].argsort()[:256]
        probes = self.sites[torch.cat([spread, *(key.argsort()[:48] for key in ranked)]).unique()]
        difference = sum(
            share * (factor.mT @ factor) for share, factor in self._factors(probes, kriged=False)
        )
        if self.layout.method != "lanczos":
            difference = difference - self.kernel(probes, probes)
        scale = variances.max().clamp_min(torch.finfo(variances.dtype).tiny)
        return Accuracy(float(torch.as_tensor(difference).abs().max() / scale) + TEXTBOOK_NUGGET, False)
