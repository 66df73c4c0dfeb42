"""Any scalar torch or Pyro distribution, shifted and scaled to mean 0 and variance 1."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.transforms import _InverseTransform

from torchrf._core.devices import has_float64, move, precise_device, precise_generator
from torchrf._core.execution import readable
from torchrf.coefficients.law import Laplace, Law, Normal, Uniform
from torchrf.coefficients.moments import mean_and_variance, skewness_and_kurtosis
from torchrf.coefficients.support import bounds, interval, is_discrete
from torchrf.io import stored


@stored("distribution/standardized", objects="source", tensors="loc scale", numbers="has_rsample")
class Standardized(dist.TorchDistribution):
    """The distribution of (X − loc) / scale, where those are X's mean and standard deviation."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, source: Distribution, loc: Tensor, scale: Tensor) -> None:
        self.source, self.loc, self.scale, self.has_rsample = source, loc, scale, source.has_rsample
        super().__init__(torch.Size(source.batch_shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if is_discrete(self.source):
            return _Atoms()
        return interval(*(None if end is None else self._standard(end) for end in bounds(self.source)))

    @property
    def mean(self) -> Tensor:
        return self.loc.new_zeros(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.loc.new_ones(self.batch_shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Standardized":
        return Standardized(self.source.expand(batch_shape), self.loc, self.scale)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self._standard(self.source.sample(torch.Size(sample_shape)))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._standard(self.source.rsample(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        original = self.loc + self.scale * value
        if is_discrete(self.source):
            return self.source.log_prob(original.round())
        # Rounding can put a value of the support on or past an end, where the density may be infinite.
        (low, high), inside = bounds(self.source), original
        margin = 2 * torch.finfo(original.dtype).eps * self.loc.detach().abs()
        margin = margin + torch.finfo(original.dtype).tiny
        inside = inside if low is None else inside.clamp(min=low + margin)
        inside = inside if high is None else inside.clamp(max=high - margin)
        density = self.source.log_prob(inside) + self.scale.log()
        return density.where((inside - original).abs() <= 4 * margin, -torch.inf)

    def _standard(self, value: Tensor | float) -> Tensor:
        return ((value - self.loc) / self.scale).to(self.loc.dtype)


@stored("distribution/discrete_support")
class _Atoms(constraints.Constraint):
    """The standardised values of a discrete law. No bijection reaches them."""

    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite()


@stored("law/distribution", objects="source", numbers="batch_shape is_discrete", text="name")
class DistributionLaw(Law):
    """The user's distribution, standardised anew at each use so that gradients reach its parameters."""

    def __init__(self, source: Distribution) -> None:
        self.name = type(source).__name__
        if source.event_shape:
            raise ValueError(
                f"coefficients must be a distribution of one number, but {self.name} has the event shape "
                f"{tuple(source.event_shape)}; each coefficient is drawn from it independently"
            )
        self.source, self.batch_shape = source, torch.Size(source.batch_shape)
        self.is_discrete = is_discrete(source)
        try:
            variance = mean_and_variance(_converted(source, torch.float64, torch.device("cpu")))[1]
        except NotImplementedError:
            raise ValueError(
                f"coefficients: {self.name} cannot be standardised; give it `mean` and `variance`"
            ) from None
        if readable(variance) and not ((variance > 0) & variance.isfinite()).all():
            raise ValueError(
                f"coefficients must have a positive, finite variance, and this {self.name} has not; "
                "for heavy tails, use a StudentT with df > 2"
            )

    @property
    def skewness(self) -> float | Tensor:
        return self._shape_figure(0)

    @property
    def excess_kurtosis(self) -> float | Tensor:
        return self._shape_figure(1)

    def sample(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
    ) -> Tensor:
        if not has_float64(device):
            # Such a device lacks many of the samplers too.
            return self.sample(shape, dtype, precise_device(device), precise_generator(generator)).to(device)
        *leading, size = shape
        require_batch_fits(self, leading)
        single = self.distribution(dtype, device)
        draw = single.rsample if single.has_rsample and torch.is_grad_enabled() else single.sample
        with _drawing_from(generator, torch.device(device)):
            if self.batch_shape.numel() == 1:
                return draw(torch.Size(shape)).reshape(shape)
            joint = self.joint(size, dtype, device).expand(leading)
            return (joint.rsample() if single.has_rsample else joint.sample()).contiguous()

    def distribution(self, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        source = _converted(self.source, dtype, device)
        mean, variance = mean_and_variance(source)
        return Standardized(source, mean.to(dtype), variance.sqrt().to(dtype))

    def _unreached(self) -> Sequence[Tensor]:
        if self.source.has_rsample:
            return ()
        return mean_and_variance(_converted(self.source, torch.float64, torch.device("cpu")))

    def _shape_figure(self, which: int) -> float | Tensor:
        figure = skewness_and_kurtosis(_converted(self.source, torch.float64, torch.device("cpu")))[which]
        return float(figure.detach()) if self.batch_shape.numel() == 1 else figure.unsqueeze(-1)


@stored("law/rademacher")
class Rademacher(Law):
    name = "rademacher"
    is_discrete = True
    excess_kurtosis = -2.0

    def sample(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
    ) -> Tensor:
        return torch.randint(2, tuple(shape), dtype=dtype, device=device, generator=generator).mul_(2).sub_(1)

    def distribution(self, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        half = torch.full((), 0.5, dtype=dtype, device=device)
        return Standardized(dist.Bernoulli(half), half, half)


_NAMED = {law.name: law for law in (Normal, Uniform, Rademacher, Laplace)}


def as_law(coefficients: Any) -> Law:
    """The law that `coefficients=` stands for: a name, Lévy noise, or a distribution of finite variance.

    Examples:
        >>> import torch
        >>> as_law(torch.distributions.Gamma(4.0, 0.1)).skewness
        1.0
    """
    if isinstance(coefficients, Law):
        return coefficients
    if isinstance(coefficients, Distribution):
        law = DistributionLaw(coefficients)
        # Location and scale drop out, which leaves a law with a name and a faster sampler.
        for name in ("Normal", "Uniform", "Laplace"):
            if type(coefficients) in (getattr(dist, name), getattr(torch.distributions, name)):
                return _NAMED[name.lower()]()
        return law
    if not isinstance(coefficients, str):
        raise TypeError(
            f"coefficients must be a name or a distribution such as StudentT(5.0), got {coefficients!r}"
        )
    if coefficients not in _NAMED:
        raise ValueError(
            f"unknown coefficients {coefficients!r}; choose from {', '.join(_NAMED)}, or give a distribution"
        )
    return _NAMED[coefficients]()


def require_batch_fits(law: Law, leading: Sequence[int]) -> None:
    """Refuse a batch of laws that is wider than the paths being drawn."""
    sizes = zip(law.batch_shape[::-1], [*leading[::-1], *[1] * len(law.batch_shape)], strict=False)
    if law.batch_shape.numel() != 1 and (
        len(law.batch_shape) > len(leading) or any(own not in (1, n) for own, n in sizes)
    ):
        raise ValueError(
            f"coefficients has the batch shape {tuple(law.batch_shape)}, one law for each path, which does not "
            f"broadcast to paths of shape {tuple(leading)}; give it scalar parameters"
        )


def _converted(source: Distribution, dtype: torch.dtype, device: torch.device) -> Distribution:
    """A copy with its parameters in this dtype and on this device, which does not validate values."""

    def visit(node: Any) -> Any:
        if isinstance(node, Tensor):
            return move(node, device, dtype if node.is_floating_point() else None)
        if type(node) in (list, tuple):
            return type(node)(visit(item) for item in node)
        if type(node) is dict:
            return {key: visit(item) for key, item in node.items()}
        if isinstance(node, Distribution | Transform):
            clone = object.__new__(type(node))
            state = vars(node)
            if isinstance(node, Transform) and not isinstance(node, _InverseTransform):
                # A cached inverse, which points back here.
                state = {**state, "_inv": None}
            vars(clone).update(visit(state), _validate_args=False)
            return clone
        return node

    return visit(source)


@contextlib.contextmanager
def _drawing_from(generator: Generator | None, device: torch.device) -> Iterator[None]:
    """Lend a generator's state to the global one, which is all that `torch.distributions` draws from."""
    if generator is None or device.type == "meta":
        yield
        return
    if generator.device.type != device.type:
        raise ValueError(f"generator is on {generator.device}, but the field is on {device}")
    get: Callable[..., Tensor] = torch.get_rng_state
    put: Callable[..., None] = torch.set_rng_state
    where = () if device.type == "cpu" else (device,)
    if where:
        module = torch.get_device_module(device)
        get, put = module.get_rng_state, module.set_rng_state
    saved = get(*where)
    put(generator.get_state(), *where)
    try:
        yield
        generator.set_state(get(*where))
    finally:
        put(saved, *where)
