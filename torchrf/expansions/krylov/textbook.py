"""The Krylov samplers with a fixed number of steps, and the measurement of what they then miss."""

import dataclasses

import torch
from torch import Tensor

from torchrf._core.caching import cached
from torchrf._core.execution import concrete
from torchrf._core.recompute import recomputed
from torchrf._core.work import spend
from torchrf.covariance import Covariance
from torchrf.covariance.pairs import total
from torchrf.expansions.base import Accuracy
from torchrf.expansions.krylov.weights import Setup, WeightedBasis
from torchrf.io import stored
from torchrf.linalg import textbook
from torchrf.linalg.recurrence import first_steps, random_columns, tridiagonalize
from torchrf.operators import Functionals

# It keeps the recurrences going on a singular matrix, and shows in the measured error.
TEXTBOOK_JITTER = 1e-8


@stored("krylov/fixed_steps", tensors="start", numbers="iterations sweeps")
@dataclasses.dataclass
class Steps:
    """The size that the user fixed. `start` is a fixed random column."""

    iterations: int
    sweeps: int
    start: Tensor

    def noise_size(self, setup: Setup) -> int:
        return textbook.noise_size(setup.method, len(setup.inducing.kept), self.iterations, self.sweeps)


@stored("basis/krylov_fixed_steps", objects="steps", caches="ensemble_cache")
class TextbookBasis(WeightedBasis):
    """Weights from a fixed number of unpreconditioned steps. But for Chebyshev's, they are not linear in z."""

    def __init__(self, kernel: Covariance, setup: Setup, steps: Steps) -> None:
        super().__init__(kernel, setup, steps.noise_size(setup))
        self.steps = steps

    def _weights(self, z: Tensor) -> Tensor:
        if not concrete(z):
            return self._run(z)
        tracked = torch.is_grad_enabled() and (z.requires_grad or self.gram.tiles.learnable())
        held, parts = 3 * self.steps.iterations if self.setup.method != "chebyshev" else 4, []
        with self.setup.showing("blocks"):
            for piece in z.split(self._affordable(held * (8 if tracked else 1)), -1):
                spend(0.0, f"{piece.shape[-1]} paths")
                parts.append(recomputed(TextbookBasis._run, self, piece) if tracked else self._run(piece))
        return torch.cat(parts, -1)

    def _run(self, z: Tensor) -> Tensor:
        steps, matvec = self.steps, (self.gram if concrete(z) else self._dense_gram()).matmul
        return textbook.textbook_weights(
            self.setup.method, matvec, z, steps.iterations, steps.sweeps, steps.start
        )

    def _affordable(self, held: int) -> int:
        """How many columns fit at once, if each holds that many vectors."""
        each = 8 * held * len(self.sites) * self.batch_shape.numel()
        return max(1, int(min(self.setup.memory_limit / 4, 2**28) / each))

    def features(self, at: Functionals) -> Tensor:
        if self.setup.method != "chebyshev":
            raise ValueError(
                "under iterations= these paths are not linear in z, so they have no basis functions; leave it out"
            )
        return self._weights(self.sites.against(self.kernel, at))

    def _factors(self, at: Functionals, kriged: bool = True) -> list[tuple[float, Tensor]]:
        if self.setup.method == "chebyshev":
            return [(1.0, self.features(at))]
        translates = self.sites.against(self.kernel, at)
        ensemble = cached(self, "ensemble_cache", self._simulate, reusable=self._is_fixed(self.jitter))
        factors = [(share, weights.mT @ translates) for share, weights in ensemble]
        if self.setup.method != "lanczos" or not kriged:
            return factors
        if self._dense_bytes > self.setup.memory_limit:
            return factors[:1]
        return [*factors, (1.0, self._cholesky().matmul(translates))]

    def _simulate(self) -> list[tuple[float, Tensor]]:
        """Pairs (c, W) of a Monte Carlo estimate Σ c W Wᵀ, from a fixed seed.

        For the scans it is the weights' covariance, with the last sweep's fresh noise integrated out. For Lanczos
        it is the difference from a much longer run on the same z, which has far less noise than either.
        """
        count, iterations = len(self.sites), min(self.steps.iterations, len(self.sites))
        lanczos, sweeps = self.setup.method == "lanczos", self.steps.sweeps
        length = 2 * iterations + 20 if lanczos else iterations * sweeps
        affordable = 2**33 // (count * length * (count + 20 * length))
        draws = max(32, min(1024, affordable)) if lanczos else max(8, min(64, affordable))
        noise = random_columns(self.jitter.new_empty(*self.batch_shape, self.size, 1), draws, seed=2)
        first, second = [], []
        for part in noise.split(self._affordable(3 * length), -1):
            if lanczos:
                run = tridiagonalize(first_steps(self.gram.matmul, part, length))
                pair = textbook.lanczos_weights(run, iterations), textbook.lanczos_weights(run, length)
            else:
                _, untouched, directions = textbook.scan(self.gram.matmul, part, iterations, sweeps)
                pair = untouched, directions.flatten(-2)
            first.append(pair[0])
            second.append(pair[1])
        return [(1 / draws, torch.cat(first, -1)), ((-1 if lanczos else 1) / draws, torch.cat(second, -1))]

    def accuracy(self) -> Accuracy:
        """The error of an unbatched basis, on the points likeliest to be worst and on a spread of the others."""
        variances = self.sites.variances(self.kernel)
        crowding = self.gram.apply(torch.ones_like(variances))
        ranked = (crowding, -crowding, -variances)
        spread = self.steps.start[:, 0].argsort()[:256]
        probes = self.sites.parts[0][torch.cat([spread, *(key.argsort()[:48] for key in ranked)]).unique()]
        factors = self._factors(probes, kriged=False)
        difference = total([share * (factor.mT @ factor) for share, factor in factors])
        if self.setup.method != "lanczos":
            difference = difference - self.kernel(probes, probes)
        scale = variances.max().clamp_min(torch.finfo(variances.dtype).tiny)
        return Accuracy(float(difference.abs().max() / scale) + TEXTBOOK_JITTER, False)
