"""What a law offers, and the four that have names."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchrf._core.checks import as_constant
from torchrf._core.execution import eager, unrecorded
from torchrf._core.memory import chunks
from torchrf.coefficients.vector import IndependentCopies
from torchrf.io import stored


class Law:
    """A law on the line, of mean 0 and variance 1.

    Attributes:
        name: What the report calls it.
        is_normal: Whether it is the Gaussian law.
        is_discrete: Whether it has atoms rather than a density.
        needs_cells: Whether it is Lévy noise, which has a law only on a cell of known volume.
        batch_shape: That of its own parameters. It broadcasts against the leading axes of z.

    Examples:
        >>> from torchrf.coefficients import as_law
        >>> law = as_law("laplace")
        >>> law.skewness, law.excess_kurtosis
        (0.0, 3.0)
    """

    name: str
    is_normal = False
    is_discrete = False
    needs_cells = False
    batch_shape = torch.Size()

    @property
    def skewness(self) -> float | Tensor:
        """E z³, which broadcasts against z `(..., m)`. NaN where it is undefined."""
        return 0.0

    @property
    def excess_kurtosis(self) -> float | Tensor:
        """E z⁴ − 3, which broadcasts against z `(..., m)`. It may be infinite."""
        raise NotImplementedError

    def sample(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
    ) -> Tensor:
        """Independent draws of shape `(..., m)`."""
        raise NotImplementedError

    def distribution(self, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        """The law of one coefficient, with its support and density, differentiable in its parameters."""
        raise NotImplementedError

    def joint(self, count: int, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        """The law of `count` independent coefficients: event shape `(count,)`, and this law's batch shape."""
        single = self.distribution(dtype, device)
        return IndependentCopies(single, count) if self.batch_shape else single.expand((count,)).to_event(1)

    def check_rsample(self) -> None:
        """Refuse parameters that require a gradient, if the sampler cannot pass one to them."""
        for parameter in self._unreached() if torch.is_grad_enabled() else ():
            as_constant(
                parameter,
                f"a parameter of the {self.name} law",
                "The draws are not differentiable in it: call sample() instead of rsample(), or learn it "
                "through the density, as torchrf.pyro does. A kernel's parameters go through params=",
            )

    def _unreached(self) -> Sequence[Tensor]:
        """The tensors that the draws depend on, but are not differentiable in."""
        return ()

    def on_cells(self, volumes: float | Tensor | None) -> "Law":
        """The law of coefficients that stand for white noise on cells of one volume, or of volumes `(m,)`."""
        return self

    def __repr__(self) -> str:
        return f"<the {self.name} law>"


@stored("law/normal")
class Normal(Law):
    name = "normal"
    is_normal = True
    excess_kurtosis = 0.0

    def sample(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
    ) -> Tensor:
        on_cpu, count = torch.device(device).type == "cpu", math.prod(shape)
        if on_cpu and dtype == torch.float32 and generator is None and count >= 2**19 and unrecorded():
            return _many_normals(count).reshape(shape)
        if on_cpu and dtype == torch.float64 and count >= 2**16:
            # The inverse CDF is vectorised, unlike float64 `randn`.
            return _symmetric_uniform(shape, dtype, device, generator).erfinv_().mul_(math.sqrt(2))
        return torch.randn(shape, dtype=dtype, device=device, generator=generator)

    def distribution(self, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        return dist.Normal(torch.zeros((), dtype=dtype, device=device), 1.0)


@stored("law/uniform")
class Uniform(Law):
    name = "uniform"
    excess_kurtosis = -1.2

    def sample(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
    ) -> Tensor:
        return _symmetric_uniform(shape, dtype, device, generator).mul_(math.sqrt(3))

    def distribution(self, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        end = torch.full((), math.sqrt(3), dtype=dtype, device=device)
        return dist.Uniform(-end, end)


@stored("law/laplace")
class Laplace(Law):
    name = "laplace"
    excess_kurtosis = 3.0

    def sample(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
    ) -> Tensor:
        def draw(block: Sequence[int]) -> Tensor:
            uniform = _symmetric_uniform(block, dtype, device, generator)
            return torch.copysign(uniform.abs().log2_().mul_(math.log(2) * math.sqrt(0.5)), uniform)

        return in_blocks(draw, shape, dtype, device)

    def distribution(self, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        return dist.Laplace(torch.zeros((), dtype=dtype, device=device), math.sqrt(0.5))


def in_blocks(
    draw: Callable[[Sequence[int]], Tensor], shape: Sequence[int], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """`draw(shape)` a few rows at a time, so that its temporaries stay small and in the cache."""
    count = math.prod(shape[:-1])
    blocks = list(chunks(count, 2 * shape[-1], torch.device(device))) if eager() else []
    if len(blocks) <= 1:
        return draw(shape)
    z = torch.empty(count, shape[-1], dtype=dtype, device=device)
    for rows in blocks:
        z[rows] = draw((rows.stop - rows.start, shape[-1]))
    return z.reshape(shape)


def _many_normals(count: int) -> Tensor:
    """Box and Muller's transform of NumPy's fastest bits, in float32, seeded from torch's global generator.

    `randn` takes half as long again. A generator of the user's keeps that stream, on which the items of data sets
    depend.
    """
    bits = np.random.SFC64(torch.randint(2**62, (2,), device="cpu").tolist())
    z, work = np.empty(count + count % 2, np.float32), np.empty(2**17, np.float32)
    for start in range(0, len(z), len(work)):
        pairs = z[start : start + len(work)].reshape(2, -1)
        uniform = work[: pairs.size]
        uniform[:] = bits.random_raw(pairs.shape[1]).view(np.int32)
        uniform *= 2.0**-31
        radius, angle = uniform.reshape(2, -1)
        # Near zero, which gives the tails, float32 keeps all 31 bits. The half step keeps the logarithm finite.
        np.abs(radius, out=radius)
        radius += 2.0**-32
        np.log2(radius, out=radius)
        radius *= -2 * math.log(2)
        angle *= math.pi
        np.cos(angle, out=pairs[0])
        np.sin(angle, out=pairs[1])
        pairs *= np.sqrt(radius, out=radius)
    return torch.from_numpy(z[:count])


def _symmetric_uniform(
    shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
) -> Tensor:
    """Uniform on (−1, 1). The half step keeps it off 0 and ±1."""
    uniform = torch.rand(shape, dtype=dtype, device=device, generator=generator)
    return uniform.mul_(2).sub_(1 - torch.finfo(dtype).eps / 2)
