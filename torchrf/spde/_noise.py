"""The noise ϑ at the collocation points, and what a transform Γ(x, ϑ) makes of it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_real, require_finite
from torchrf._core.devices import call_user, generator_on, move_like, precise_device
from torchrf._core.memory import chunks
from torchrf.coefficients import Law, as_law
from torchrf.coefficients.increments import increment_law
from torchrf.errors import warn_accuracy
from torchrf.field import Path, RandomField
from torchrf.io import stored
from torchrf.kernels import freeze

Sampler = Callable[[int, torch.Generator | None], Tensor]


def square_root(matrix: Tensor, epsilon: float | None = None) -> Tensor:
    """R `(n, rank)` with R Rᵀ = matrix, largest direction first. Eigenvalues at rounding level are left out."""
    matrix = (matrix + matrix.mT) / 2
    values, vectors = torch.linalg.eigh(matrix.detach())
    floor = 4 * math.sqrt(len(matrix)) * (epsilon or torch.finfo(matrix.dtype).eps) * values.abs().max()
    vectors = vectors[:, values > floor].flip(1)
    # Holding the eigenvectors fixed keeps gradients finite where eigenvalues coincide.
    image = matrix @ vectors
    return torch.linalg.solve_triangular(torch.linalg.cholesky(vectors.mT @ image), image.mT, upper=False).mT


def gaussian_sampler(covariance: Tensor, dtype: torch.dtype | None = None) -> Sampler:
    """Centred normal draws `(count, n)`, from standard normal numbers of `dtype`, by default the covariance's."""
    root, law = square_root(covariance).mT.contiguous(), as_law("normal")
    return lambda count, generator: (
        law.sample((count, len(root)), dtype or root.dtype, root.device, generator).to(root.dtype) @ root
    )


@stored("spde/noise", tensors="points zeros")
class Noise:
    """Random values at n points, in float64. This base is no noise at all."""

    gaussian = True
    # Whether it is not Gaussian, and its increments have a known law over any span of time.
    has_jumps = False
    # How many samples the moments are estimated from; None where they are exact.
    num_samples: int | None = None

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.zeros = points.new_zeros(len(points), dtype=torch.float64)

    def mean(self) -> Tensor:
        return self.zeros

    def covariance(self) -> Tensor:
        return torch.diag(self.zeros)

    def broad_mode(self) -> Tensor:
        """The covariance with the sum over all points, `(n,)`: a smooth shape that the noise can take."""
        covariance = self.covariance()
        mode = covariance.sum(1)
        # Where the sum cancels, only rounding is left.
        return mode * (mode.abs().max() > 1e-6 * covariance.abs().max())

    def sampler(self) -> Sampler:
        """Draws `(count, n)` at the present parameters."""
        return lambda count, generator: self.zeros.expand(count, -1)

    def increments(self, dt: float) -> Sampler:
        """Like `sampler`, with the law of an increment over dt. The mean and covariance stay those of unit time."""
        return self.sampler()

    def warn_if_averaged(self) -> None:
        """Warn if a sum of increments loses the skewness or the tails that were asked for."""

    def ensemble(self, count: int, seed: int) -> Iterator[Tensor]:
        """The same `count` draws whenever it is called, in blocks."""
        draw, generator = self.sampler(), torch.Generator(self.points.device).manual_seed(seed)
        for rows in chunks(count, len(self.points), self.points.device):
            yield draw(rows.stop - rows.start, generator)


@stored("spde/kernel_noise", objects="kernel")
class KernelNoise(Noise):
    """A centred Gaussian field."""

    def __init__(self, kernel: gpytorch.kernels.Kernel, points: Tensor) -> None:
        super().__init__(points)
        self.kernel = kernel
        with torch.no_grad():
            frozen = freeze(kernel, dtype=self.zeros.dtype, device=points.device)
            _require_unbatched(frozen.batch_shape)
            if frozen.drift_degree >= 0:
                raise ValueError("noise is only conditionally positive definite; give noise.anchored(points)")
            matrix = frozen(points, points)
            require_finite(matrix, "the covariance of noise")
            if not frozen.trusted:
                _require_covariance(matrix)

    def covariance(self) -> Tensor:
        return freeze(self.kernel, dtype=self.zeros.dtype, device=self.points.device)(
            self.points, self.points
        )

    def sampler(self) -> Sampler:
        return gaussian_sampler(self.covariance())

    def ensemble(self, count: int, seed: int) -> Iterator[Tensor]:
        # Sobol points on the leading directions estimate moments far better than independent draws.
        root = square_root(self.covariance())
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(max(root.shape[1], 1), scramble=True, seed=seed)
        for rows in chunks(count, len(root), root.device):
            with torch.device("cpu"):
                uniform = engine.draw(rows.stop - rows.start, dtype=torch.float64) + 2.0 ** -(
                    engine.MAXBIT + 1
                )
            yield torch.special.ndtri(uniform[:, : root.shape[1]]).to(root) @ root.mT


@stored("spde/field_noise", objects="field")
class FieldNoise(Noise):
    """The paths of a RandomField, with the mean and covariance that they really have."""

    gaussian = False

    def __init__(self, field: RandomField, points: Tensor) -> None:
        super().__init__(points)
        _require_unbatched(field.batch_shape)
        if field.domain.dim != points.shape[1]:
            raise ValueError(f"noise has dimension {field.domain.dim}, but the points have {points.shape[1]}")
        self.field = field

    def mean(self) -> Tensor:
        # Drawing no paths lets the field plan anew if its kernel has moved.
        self.field.sample((0,))
        return move_like(
            self.field.path(self.zeros.new_zeros(self.field.num_coefficients))(self.points), self.zeros
        )

    def covariance(self) -> Tensor:
        self.field.sample((0,))
        matrix = self.field.covariance(self.points)
        if matrix.dtype == self.zeros.dtype:
            return move_like(matrix, self.zeros)
        # Derivatives of the solution would amplify the rounding of the entries.
        root = square_root(
            move_like(matrix, self.zeros), torch.finfo(matrix.dtype).eps / math.sqrt(len(matrix))
        )
        return root @ root.mT

    def sampler(self) -> Sampler:
        return self._sampler(None)

    @property
    def has_jumps(self) -> bool:  # type: ignore[override]
        return self._increment_law(1.0) is not None

    def increments(self, dt: float) -> Sampler:
        return self._sampler(self._increment_law(dt))

    def _sampler(self, law: Law | None) -> Sampler:
        """Draws whose coefficients have this law; by default the field's own."""
        field = self.field

        def paths(count: int, generator: torch.Generator | None) -> Path:
            device = field.domain.device
            if law is None:
                return field.rsample((count,), generator=generator_on(device, generator))
            shape = count, field.num_coefficients
            return field.path(law.sample(shape, self.zeros.dtype, precise_device(device), generator))

        def draw(count: int, generator: torch.Generator | None) -> Tensor:
            blocks = chunks(count, field.num_coefficients // 16, self.points.device)
            values = [paths(block.stop - block.start, generator)(self.points) for block in blocks]
            return move_like(torch.cat(values), self.zeros)

        return draw

    def warn_if_averaged(self) -> None:
        law = self.field.law
        if self.has_jumps or law.is_normal:
            return
        # Symmetric laws with light tails, such as ±1, are the usual stand-ins for Gaussian increments.
        skewness, kurtosis = (
            torch.as_tensor(each, device="cpu") for each in (law.skewness, law.excess_kurtosis)
        )
        if not ((skewness.abs() < 1e-6).all() and (kurtosis <= 0).all()):
            warn_accuracy(
                f"noise: this field's {law.name} law cannot be divided among steps, so each step draws it afresh "
                "and the solution turns Gaussian as they shrink. Use NormalInverseGaussianNoise or "
                "VarianceGammaNoise, or Laplace, Gamma or Poisson coefficients on a fixed basis"
            )

    def _increment_law(self, dt: float) -> Law | None:
        expansion = self.field.expansion
        if self.field.law.is_normal or not (expansion.fixed_basis and expansion.linear):
            return None
        return increment_law(expansion.coefficient_law(self.field.law), dt)


@stored("spde/transformed_noise", objects="base transform", numbers="count seed")
class TransformedNoise(Noise):
    """Γ(x, ϑ). Where Γ is affine in ϑ the moments are exact, and otherwise they are those of a fixed ensemble."""

    gaussian = False

    def __init__(
        self, base: Noise, transform: Any, num_samples: int, generator: torch.Generator | None
    ) -> None:
        super().__init__(base.points)
        if not callable(transform):
            raise TypeError(f"transform must be a function (x, noise) -> values, got {transform!r}")
        self.base, self.transform, self.count = base, transform, num_samples
        device = "cpu" if generator is None else generator.device
        self.seed = int(torch.randint(2**31, (), generator=generator, device=device))

    @property
    def num_samples(self) -> int | None:  # type: ignore[override]
        return self.count if self._slope() is None else None

    def mean(self) -> Tensor:
        if self._slope() is not None:
            return self._checked(self.base.mean()[None])[0]
        return sum((block.sum(0) for block in self._blocks()), self.zeros) / self.count

    def covariance(self) -> Tensor:
        if (slope := self._slope()) is not None:
            return slope[:, None] * self.base.covariance() * slope
        shift, total, products = None, self.zeros, torch.diag(self.zeros)
        for block in self._blocks():
            shift = block.detach().mean(0) if shift is None else shift
            block = block - shift
            total, products = total + block.sum(0), torch.addmm(products, block.mT, block)
        return (products - torch.outer(total, total) / self.count) / (self.count - 1)

    def broad_mode(self) -> Tensor:
        # That of Γ itself could take the whole ensemble.
        return self.base.broad_mode()

    def sampler(self) -> Sampler:
        draw = self.base.sampler()
        return lambda count, generator: self._checked(draw(count, generator))

    def _blocks(self) -> Iterator[Tensor]:
        return map(self._checked, self.base.ensemble(self.count, self.seed))

    def _apply(self, noise: Tensor) -> Tensor:
        values = as_real(
            call_user(self.transform, self.points, noise.to(self.points.dtype, copy=True)), "transform"
        )
        if values.shape not in (noise.shape, noise.shape[-1:]):
            raise ValueError(
                "transform must map x (n, d) and noise (samples, n) to (samples, n); "
                f"for noise of shape {tuple(noise.shape)} it gave {tuple(values.shape)}"
            )
        return move_like(values, self.zeros).expand_as(noise)

    def _checked(self, noise: Tensor) -> Tensor:
        values = self._apply(noise)
        require_finite(values, "transform(x, noise)")
        return values

    def _slope(self) -> Tensor | None:
        """∂Γ/∂ϑ `(n,)` if Γ is affine in ϑ point by point, from far inside ϑ's range to far outside it."""
        with torch.no_grad():
            center, reach = (
                self.base.mean(),
                64 * (float(self.base.covariance().diagonal().max()) ** 0.5 or 1.0),
            )
            scales = reach * 2.0 ** -torch.arange(15, device=center.device).to(center)
            jumble = (
                torch.arange(1, 15 * len(center) + 1, device=center.device)
                .to(center)
                .square()
                .sin()
                .reshape(15, -1)
            )
            steps = torch.cat([scales[:, None] * jumble, -scales[:, None] * jumble])
        ends = center.new_tensor([[reach], [0.0], [-reach]]).expand(-1, len(center))
        values = self._apply(center + torch.cat([ends, steps]))
        slope = (values[0] - values[2]) / (2 * reach)
        size = values[1].abs() + slope.abs() * (center.abs() + steps.abs())
        miss = (values[3:] - values[1] - slope * steps).abs()
        affine = (
            torch.isfinite(values).all() and (miss <= 32 * torch.finfo(self.points.dtype).eps * size).all()
        )
        return slope if affine else None


def as_noise(
    noise: Any,
    points: Tensor,
    transform: Any = None,
    num_samples: Any = 2,
    generator: torch.Generator | None = None,
) -> Noise:
    """What the arguments `noise` and `transform` stand for."""
    num_samples, points = as_count(num_samples, "num_samples", 2), points.to(precise_device(points.device))
    if noise is None:
        if transform is not None:
            raise ValueError("transform needs a noise to act on; give noise, or put the function in forcing")
        return Noise(points)
    if not isinstance(noise, RandomField | gpytorch.kernels.Kernel):
        raise TypeError(f"noise must be a kernel or a RandomField, got {type(noise).__name__}")
    base = FieldNoise(noise, points) if isinstance(noise, RandomField) else KernelNoise(noise, points)
    return base if transform is None else TransformedNoise(base, transform, num_samples, generator)


def _require_unbatched(batch_shape: torch.Size) -> None:
    if batch_shape:
        raise ValueError(f"noise has the batch_shape {tuple(batch_shape)}; solve for one member at a time")


def _require_covariance(matrix: Tensor) -> None:
    values = torch.linalg.eigvalsh(matrix)
    allowed = 1e-6 * float(values.abs().max())
    if values[0] < -allowed or (matrix - matrix.mT).abs().max() > allowed:
        raise ValueError(
            "noise is not symmetric and positive definite at the points: its matrix has eigenvalues from "
            f"{values[0]:.3g} to {values[-1]:.3g}. Give a valid covariance kernel"
        )
