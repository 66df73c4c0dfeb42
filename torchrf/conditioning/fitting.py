"""Maximum likelihood for a kernel's parameters and the noise."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import gpytorch
import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchrf._tensors import MEMORY_LIMIT, as_count, precise_dtype
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation
from torchrf.conditioning.posterior import Posterior, condition
from torchrf.conditioning.solver import check_repeats
from torchrf.errors import MemoryLimitError, warn_accuracy


def fit(
    kernel: gpytorch.kernels.Kernel,
    *observations: Observation,
    mean: Any = None,
    drift: Any = None,
    learn_noise: bool | Sequence[bool] = True,
    max_iterations: int = 200,
    memory_limit: float = MEMORY_LIMIT,
) -> Posterior:
    """Fit the kernel and the noise by maximising `log_likelihood`, summed over data sets, and condition.

    Every parameter of `kernel` and `mean` that requires a gradient is set in place, within its constraint;
    priors registered on them add their log density. L-BFGS starts from the best of the given values and a
    few guesses at the data's own scales, so map coordinates need no care. Wrap a kernel in `scaled` to fit
    its variance.

    Args:
        kernel: The kernel to fit.
        *observations: The data, which are not changed.
        mean: As for `condition`.
        drift: As for `condition`; the likelihood is then restricted (REML).
        learn_noise: Whether to fit a noise variance, for all observations or for each. Noise given per
            point is taken as known.
        max_iterations: The most steps of L-BFGS; stopping there gives an `AccuracyWarning`.
        memory_limit: As for `condition`.

    Returns:
        The posterior at the fitted values. `post.observations[i].noise` is the fitted noise.

    Examples:
        >>> import torchrf as rf
        >>> x = torch.linspace(0, 6, 60)
        >>> data = rf.Observation(x, x.sin() + 0.1 * torch.randn(60))
        >>> post = rf.fit(rf.scaled(rf.MaternKernel(nu=2.5), 1.0), data)
        >>> 0.05 < post.observations[0].noise.sqrt() < 0.2
        tensor(True)
    """
    steps = as_count(max_iterations, "max_iterations")
    flags = [learn_noise] * len(observations) if isinstance(learn_noise, bool) else learn_noise
    if not isinstance(flags, Sequence) or [type(flag) for flag in flags] != [bool] * len(observations):
        raise TypeError(f"learn_noise must be a bool, or one for each observation; got {learn_noise!r}")
    with torch.inference_mode(False), torch.enable_grad():
        given = Kriging(kernel, observations, mean, drift, "dense", memory_limit=memory_limit)
        search = _Search(given, mean, drift, flags)
        search.maximise(steps)
    for name, parameter in _trainable(kernel, mean).items():
        with torch.no_grad():
            parameter.copy_(search.parameters[name])
    for item in search.kriging.observations:
        item.noise = item.noise.detach()
    return condition(kernel, *search.kriging.observations, mean=mean, drift=drift, memory_limit=memory_limit)


def _trainable(kernel: torch.nn.Module, mean: Any) -> dict[str, Tensor]:
    both = torch.nn.ModuleList([kernel, mean] if isinstance(mean, torch.nn.Module) else [kernel])
    return {name: parameter for name, parameter in both.named_parameters() if parameter.requires_grad}


class _Search:
    """The likelihood of float64 copies, as a function of a vector in which positive values are logarithms."""

    def __init__(self, given: Kriging, mean: Any, drift: Any, flags: Sequence[bool]) -> None:
        precise = precise_dtype(given.device)
        kernel = copy.deepcopy(given.kernel).to(given.device, precise)
        if isinstance(mean, torch.nn.Module):
            mean = copy.deepcopy(mean).to(given.device, precise)
        self.modules = [module for module in (kernel, mean) if isinstance(module, gpytorch.Module)]
        observations = [copy.copy(item) for item in given.observations]
        self.kriging = Kriging(kernel, observations, mean, drift, "dense", 1e-8, given.solver.memory_limit)
        self.parameters = _trainable(kernel, mean)
        self.constraints = {
            id(parameter): constraint
            for module in self.modules
            for _, parameter, constraint in module.named_parameters_and_constraints()
        }
        self.softplus = {key for key, item in self.constraints.items() if _is_softplus(item)}
        self.spreads = []
        for item, flag in zip(observations, flags, strict=True):
            if flag and item.noise.numel() == 1 and len(item.x):
                values = item._flat_values().detach()
                spread = float(values.var(-1, correction=0).mean()) or float(values.square().mean()) or 1.0
                item.noise = values.new_tensor(item.noise.item() or spread / 10).requires_grad_()
                self.spreads.append((item.noise, spread))
        self.tensors = [*self.parameters.values(), *[noise for noise, _ in self.spreads]]
        problem = self.kriging.problem()
        check_repeats(self.kriging.solver.contrasts(problem).layout.first, self.kriging.data(problem.rows))
        self.noises = {id(noise) for noise, _ in self.spreads}

    def loss(self) -> Tensor:
        total = self.kriging.log_likelihood().double().sum()
        for module in self.modules:
            for _, owner, prior, closure, _ in module.named_priors():
                total = total + prior.log_prob(closure(owner)).sum()
        return -total

    def safe_loss(self) -> Tensor | None:
        """None where a trial value leaves no valid matrix."""
        try:
            loss = self.loss()
        except MemoryLimitError:
            raise
        except ValueError:
            return None
        return loss if bool(loss.isfinite()) else None

    def read(self) -> np.ndarray:
        def free(tensor: Tensor) -> Tensor:
            if id(tensor) in self.softplus:
                return softplus(tensor).clamp_min(1e-300).log()
            return tensor.log() if id(tensor) in self.noises else tensor

        return torch.cat([free(tensor).detach().flatten() for tensor in self.tensors]).cpu().numpy()

    def write(self, vector: np.ndarray) -> tuple[Tensor, list[Tensor]]:
        """Set the tensors, and return the map that did it, for the chain rule."""
        free = torch.tensor(vector, device=self.kriging.device, requires_grad=True)
        values = []
        for tensor, piece in zip(self.tensors, free.split([t.numel() for t in self.tensors]), strict=True):
            value = piece.view_as(tensor)
            if id(tensor) in self.softplus | self.noises:
                value = value.exp()
            if id(tensor) in self.softplus:
                value = value + (-(-value).expm1()).log()
            values.append(value)
            with torch.no_grad():
                tensor.copy_(value)
        return free, values

    def start(self) -> np.ndarray:
        """The best of the given values and of guesses whose lengths and variance suit the data."""
        starts = [self.read()]
        spots = self.kriging.rows().locations().detach()
        extent = spots.amax(0) - spots.amin(0) if len(spots) else spots.new_zeros(1)
        for share in (0.02, 0.06, 0.2, 0.6) if bool(extent.any()) else ():
            self.write(starts[0])
            for tensor in self._named("raw_lengthscale"):
                lengths = torch.where(extent > 0, extent, extent.max())
                self._set(tensor, share * (lengths if tensor.shape[-1] == len(extent) else extent.norm()))
            self._match_variance()
            starts.append(self.read())
        losses = []
        for vector in starts:
            self.write(vector)
            with torch.no_grad():
                loss = self.safe_loss()
            losses.append(math.inf if loss is None else float(loss))
        return starts[int(np.argmin(losses))]

    def _named(self, ending: str) -> list[Tensor]:
        return [t for name, t in self.parameters.items() if name.endswith(ending) and id(t) in self.softplus]

    @torch.no_grad()
    def _set(self, raw: Tensor, value: Tensor) -> None:
        candidate = self.constraints[id(raw)].inverse_transform(value)
        if bool(candidate.isfinite().all()):
            raw.copy_(candidate)

    @torch.no_grad()
    def _match_variance(self) -> None:
        problem = self.kriging.problem()
        contrasts = self.kriging.solver.contrasts(problem)
        seen = contrasts.of(self.kriging.data(problem.rows)).square()
        ratio = (seen / (contrasts.magnitude() - contrasts.noise)).mean()
        for raw in self._named("raw_outputscale"):
            self._set(raw, self.constraints[id(raw)].transform(raw) * ratio)

    def maximise(self, steps: int) -> None:
        if not self.tensors:
            return
        start = self.start()
        self.write(start)
        first = self.loss().item()

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            free, values = self.write(vector)
            loss = self.safe_loss()
            if loss is None:
                return first + abs(first) + 1e3, np.zeros_like(vector)
            slopes = torch.autograd.grad(loss, self.tensors, materialize_grads=True)
            return loss.item(), torch.autograd.grad(values, free, slopes)[0].cpu().numpy()

        # Wide bounds on the logarithms keep trial steps from overflowing, and the noise above rounding.
        logarithmic = [id(t) in self.softplus for t in self.parameters.values() for _ in range(t.numel())]
        bounds: list[tuple[Any, Any]] = [
            (at - 25, at + 25) if flag else (None, None) for flag, at in zip(logarithmic, start, strict=False)
        ]
        bounds += [(math.log(1e-10 * spread), math.log(1e6 * spread)) for _, spread in self.spreads]
        result = scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": steps}
        )
        self.write(result.x)
        if result.status == 1:
            message = f"the likelihood was still rising after {steps} steps; raise max_iterations"
            warn_accuracy(message)


def _is_softplus(constraint: Any) -> bool:
    transform = getattr(constraint, "_transform", None)
    return transform is softplus or isinstance(transform, torch.nn.Softplus)
