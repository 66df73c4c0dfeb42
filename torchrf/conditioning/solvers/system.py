"""The linear system of kriging, with the drift eliminated."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrf._core.batches import by_rows, combine
from torchrf._core.memory import chunks
from torchrf._core.point_sets import PointSets
from torchrf.conditioning.solvers.problem import Partition, Problem
from torchrf.io import stored
from torchrf.matrices import KernelMatrix
from torchrf.operators import Functionals


@stored(
    "conditioning/contrasts",
    objects="covariance observations=observed partition free anchors",
    tensors="observation_noise noise lagrange mix anchor_gram free_to_anchors coupling",
    numbers="drift_size",
)
class Contrasts:
    """The free observations, each less the combination of the anchors that has the same drift.

    With F the drift's functions on the observations, a functional φ becomes φ − φ(F) F_a⁻¹ λ_a. The drift
    cancels, and a conditionally positive definite kernel gives such contrasts a true covariance.
    Without a drift there are no anchors, and the contrasts are the observations themselves.
    """

    def __init__(self, problem: Problem, partition: Partition) -> None:
        self.covariance, self.observed, self.partition = problem.covariance, problem.observed, partition
        self.free = self.observed.take(partition.free_by_part)
        self.anchors = self.observed.take(partition.anchors_by_part)
        self.observation_noise, self.noise = problem.noise, problem.noise[partition.free]
        self.drift_size = problem.design.shape[1]
        self.lagrange = torch.linalg.inv_ex(problem.design[partition.anchors]).inverse
        self.mix = problem.design[partition.free] @ self.lagrange
        if self.drift_size:
            self.anchor_gram = (
                self.anchors.map(self._to_anchors, -2) + problem.noise[partition.anchors].diag()
            )
            self.free_to_anchors = self.free.map(self._to_anchors, -2)
        else:
            self.anchor_gram = self.noise.new_zeros(0, 0)
            self.free_to_anchors = self.noise.new_zeros(len(self), 0)
        # The covariance of the contrasts with the anchors, (*batch, r, p).
        self.coupling = self.free_to_anchors - self.mix @ self.anchor_gram

    def __len__(self) -> int:
        return len(self.free)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self.covariance.batch_shape)

    def _to_anchors(self, targets: Functionals) -> Tensor:
        return self.anchors.map(lambda part: self.covariance(targets, part))

    def of(self, data: Tensor) -> Tensor:
        """The contrasts of data on all observations: `(..., n)` to `(..., r)`."""
        return data[..., self.partition.free] - data[..., self.partition.anchors] @ self.mix.mT

    def spread(self, free: Tensor, anchors: Tensor | float = 0.0) -> Tensor:
        """The transpose of `of`, `(..., r)` to `(..., n)`, plus weights on the anchors themselves."""
        pieces = [free, anchors - free @ self.mix, free.new_zeros(*free.shape[:-1], 1)]
        return torch.cat(pieces, -1)[..., self.partition.position]

    def cross(self, targets: Functionals, design: Tensor) -> Tensor:
        """The covariance of the targets' contrasts with the data's, `(*batch, t, r)`."""
        return self._cross(targets, design @ self.lagrange)

    def _cross(self, targets: Functionals, mix: Tensor) -> Tensor:
        plain = self.free.map(lambda part: self.covariance(targets, part))
        if not self.drift_size:
            return plain
        left = torch.cat(torch.broadcast_tensors(mix, self._to_anchors(targets)), -1)
        right = torch.cat(torch.broadcast_tensors(self.coupling, self.mix), -1)
        return torch.addmm(plain, left, right.mT, alpha=-1) if plain.dim() == 2 else plain - left @ right.mT

    def prior(self, a: Functionals, design_a: Tensor, b: Functionals, design_b: Tensor) -> Tensor:
        """The covariance of the contrasts of two sets of targets, `(*batch, len(a), len(b))`."""
        plain = self.covariance(a, b)
        if not self.drift_size:
            return plain
        mix_a, mix_b = design_a @ self.lagrange, design_b @ self.lagrange
        coupling = self._to_anchors(a) - mix_a @ self.anchor_gram
        return plain - mix_a @ self._to_anchors(b).mT - coupling @ mix_b.mT

    def prior_diagonal(self, a: Functionals, design_a: Tensor, b: Functionals, design_b: Tensor) -> Tensor:
        """The diagonal of `prior`."""
        plain = self.covariance.diagonal(a) if a is b else self.covariance.diagonal(a, b)
        if not self.drift_size:
            return plain
        mix_a, mix_b = design_a @ self.lagrange, design_b @ self.lagrange
        coupling = self._to_anchors(a) - mix_a @ self.anchor_gram
        return plain - (mix_a * self._to_anchors(b) + coupling * mix_b).sum(-1)

    def magnitude(self) -> Tensor:
        """For each contrast, the size of the terms in its variance, which sets its rounding error."""
        size = self._term_size(self.free.map(self.covariance.diagonal), self.free_to_anchors, self.mix)
        size = size + self.noise.detach()
        largest = torch.cat([size, size.new_zeros(*size.shape[:-1], 1)], -1).amax(-1, keepdim=True)
        return torch.where(size > 0, size, torch.where(largest > 0, largest, 1.0))

    def target_magnitude(self, targets: Functionals, design: Tensor) -> Tensor:
        """The same for the contrasts of targets, `(*batch, t)`."""
        own = self.covariance.diagonal(targets)
        if not self.drift_size:
            return own.detach().abs()
        return self._term_size(own, self._to_anchors(targets), design @ self.lagrange)

    def _term_size(self, own: Tensor, to_anchors: Tensor, mix: Tensor) -> Tensor:
        mix = mix.abs()
        return (own.abs() + (mix * (2 * to_anchors.abs() + mix @ self.anchor_gram.abs())).sum(-1)).detach()

    def gram(self) -> Tensor:
        """The covariance matrix of the contrasts, noise included, `(*batch, r, r)`."""
        blocks, width, parts = [], len(self) * self.batch_shape.numel(), self.free.parts
        for part, mix in zip(parts, self.mix.split([len(part) for part in parts]), strict=True):
            blocks += [self._cross(part[some], mix[some]) for some in chunks(len(part), width, mix.device)]
        matrix = torch.cat(blocks, -2)
        matrix.diagonal(dim1=-2, dim2=-1).add_(self.noise)
        return matrix


@stored("conditioning/kriging_weights", tensors="kernel drift")
@dataclass
class Coefficients:
    """A function Σ kernel[j] λ_j K(·, x) + Σ drift[k] F_k(x), with shapes `(..., n)` and `(..., p)`."""

    kernel: Tensor
    drift: Tensor

    def __sub__(self, other: "Coefficients") -> "Coefficients":
        return Coefficients(self.kernel - other.kernel, self.drift - other.drift)


@stored("conditioning/system", objects="contrasts", numbers="jitter")
class System:
    """Contrasts, and a way to solve with their covariance matrix. All is float64 and differentiable.

    Data are `(..., n)`, over all observations; their leading axes broadcast against the kernel's batch.
    `design` is the drift's functions on the targets, `(t, p)`.
    """

    # Whether a solve costs only two triangular ones.
    is_dense = False

    def __init__(self, contrasts: Contrasts, jitter: float = 0.0) -> None:
        self.contrasts, self.jitter = contrasts, jitter

    def solve_columns(self, columns: Tensor) -> Tensor:
        """A⁻¹ columns for the contrasts' covariance A, `(*batch, r, k)`."""
        raise NotImplementedError

    def halves(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices shaped as `cross`, whose product left rightᵀ is cross A⁻¹ crossᵀ."""
        return cross, self.solve_columns(cross.mT).mT

    def solve(self, vectors: Tensor) -> Tensor:
        """A⁻¹ of vectors `(..., r)`."""
        return by_rows(lambda flat: self.solve_columns(flat.mT).mT, vectors, self.contrasts.batch_shape)

    def solve_contrasts(self, data: Tensor) -> Tensor:
        """A⁻¹ of the contrasts of the data, `(..., r)`."""
        return self.solve(self.contrasts.of(data))

    def coefficients(self, data: Tensor, solved: Tensor | None = None) -> Coefficients:
        """The function that fits the data. `solved` is `solve_contrasts(data)` where that is known."""
        contrasts = self.contrasts
        solved = self.solve_contrasts(data) if solved is None else solved
        at_anchors = data[..., contrasts.partition.anchors] - combine(solved, contrasts.coupling)
        return Coefficients(contrasts.spread(solved), at_anchors @ contrasts.lagrange.mT)

    def drift_coefficients(self, function: Coefficients) -> Tensor:
        """The drift's share of what `coefficients` gave, `(..., p)`."""
        return function.drift

    def annihilator(self, data: Tensor, moments: Tensor) -> Coefficients:
        """As `coefficients`, but with kernel weights that sum to `moments` `(..., p)` on the drift, not zero.

        For a functional φ with covariances `data` and drift `moments`, K(φ, x) less this function is
        the posterior covariance of φ with f(x).
        """
        lagrange = self.contrasts.lagrange
        weights, at_anchors = self.cardinal_annihilator(data, moments @ lagrange)
        return Coefficients(weights, at_anchors @ lagrange.mT)

    def cardinal_annihilator(self, data: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """The annihilator's kernel weights and drift, with `share` and the drift in the anchors' Lagrange basis."""
        contrasts = self.contrasts
        solved = self.solve(contrasts.of(data) - combine(share, contrasts.coupling.mT))
        at_anchors = data[..., contrasts.partition.anchors] - combine(solved, contrasts.coupling)
        at_anchors = at_anchors - combine(share, contrasts.anchor_gram.mT)
        return contrasts.spread(solved, share), at_anchors

    def evaluate(
        self, function: Coefficients, targets: Functionals, design: Tensor, sets: PointSets | None = None
    ) -> Tensor:
        """The targets of a function, `(..., t)`, in bounded memory. With `sets`, each group is read at its own only."""
        matrix = KernelMatrix(self.contrasts.covariance, targets, self.contrasts.observed, lazy=True)
        values = matrix.apply(function.kernel) if sets is None else matrix.apply_sets(function.kernel, sets)
        if not self.contrasts.drift_size:
            return values
        if sets is None:
            return values + function.drift @ design.mT
        return values + sets.contract(function.drift, lambda rows: design[rows].T)

    def noise(self) -> Tensor:
        """The variance of each observation's error as the solve takes it, any jitter included, `(..., n)`."""
        contrasts = self.contrasts
        if not self.jitter:
            return contrasts.observation_noise
        added = torch.nn.functional.pad(self.jitter * contrasts.magnitude(), (0, contrasts.drift_size + 1))
        return contrasts.observation_noise + added[..., contrasts.partition.position]

    def weights(self, targets: Functionals, design: Tensor) -> Tensor:
        """The kriging weights `(*batch, t, n)`: the estimate of the targets is weights @ data."""
        contrasts = self.contrasts
        free = self.solve_columns(contrasts.cross(targets, design).mT).mT
        return contrasts.spread(free, design @ contrasts.lagrange)

    def variance(self, targets: Functionals, design: Tensor) -> Tensor:
        """The posterior variance, `(*batch, t)`."""
        prior = self.contrasts.prior_diagonal(targets, design, targets, design)
        explained = torch.linalg.vecdot(*self.halves(self.contrasts.cross(targets, design)))
        return (prior - explained).clamp_min(0)

    def covariance(self, a: Functionals, design_a: Tensor, b: Functionals, design_b: Tensor) -> Tensor:
        """The posterior covariance, `(*batch, len(a), len(b))`."""
        left, right = self.halves(self.contrasts.cross(b, design_b))
        if a is not b:
            left = self.left_half(self.contrasts.cross(a, design_a))
        return self.contrasts.prior(a, design_a, b, design_b) - left @ right.mT

    def left_half(self, cross: Tensor) -> Tensor:
        """The first of `halves` alone."""
        return cross
