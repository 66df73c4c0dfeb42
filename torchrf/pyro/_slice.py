"""Elliptical slice sampling (Murray, Adams and MacKay, 2010), with Neal's slice sampler for the other sites."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torchrf._core.execution import full_precision
from torchrf.errors import warn
from torchrf.pyro._batch import ENERGY, Batch
from torchrf.pyro._density import Density, Watched, require_model

# A slice's proposals are known in advance, as long as each is refused. So a small model tries this many at once.
_AT_ONCE, _SMALL = 8, 4096
# A bracket that has shrunk this often is down to rounding.
_MOST_PROPOSALS = 96
# How many runs of the model may go into finding a start.
_MOST_TRIES = 3000


class EllipticalSlice(MCMCKernel):
    """A kernel for Pyro's `MCMC` that needs no gradient: for thresholded fields, hard constraints and simulators.

    The coefficients move on the ellipse z cos a + ν sin a through a draw ν of their prior, to a point whose likelihood
    is above a random level. Each entry of the other sites then takes one slice step. There is nothing to tune. It
    mixes slowly where the data say much, so take thousands of steps and check `summary()`. `MCMC.get_samples`
    gives a random function's coefficients as `(draws, m)`.

    Args:
        model: A Pyro model with continuous latent sites, whose random functions have normal coefficients. Its
            log-density may be −inf, and it may hand values to NumPy or any other program.

    Examples:
        >>> import pyro, torch, torchrf as rf, torchrf.pyro
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> def model(x):
        ...     f = torchrf.pyro.sample("f", field)
        ...     pyro.factor("positive", torch.where(f(x) > 0, 0.0, -torch.inf).sum(-1))
        >>> mcmc = pyro.infer.MCMC(torchrf.pyro.EllipticalSlice(model), 50, disable_progbar=True)
        >>> mcmc.run(torch.tensor([0.2, 0.7]))
        >>> bool((field.path(mcmc.get_samples()["f"])([0.2, 0.7]) > 0).all())
        True
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = require_model(model)
        # The kernel hands out constrained values, since a support may depend on other sites.
        self.transforms: dict[str, Any] = {}
        self._given: dict[str, Tensor] | None = None
        self._chain: _Chain | None = None

    @full_precision
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Find a start. Pyro's `MCMC` calls this and the other methods."""
        density = Density(self.model, args, kwargs)
        density.require_white("EllipticalSlice")
        with torch.no_grad():
            self._chain = _Chain(density, self._given, warmup_steps)

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        return self._given if self._chain is None else self._chain.values()

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor] | None) -> None:
        self._given = params

    @full_precision
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """The chain's next values. It goes on from its own last ones."""
        if self._chain is None:
            raise RuntimeError("call setup() first, as pyro.infer.MCMC does")
        with torch.no_grad():
            self._chain.advance()
            return self._chain.values()

    def logging(self) -> dict[str, str]:
        return {"log-density": f"{-self._chain.energy:.5g}"} if self._chain else {}

    def diagnostics(self) -> dict[str, Any]:
        # There are none, but ArviZ asks.
        return {"divergences": []}

    def cleanup(self) -> None:
        chain, self._chain = self._chain, None
        if chain is not None:
            chain.watched.check()


class _Chain:
    def __init__(self, density: Density, given: dict[str, Tensor] | None, warmup: int) -> None:
        self.density, self.warmup, self.count = density, warmup, 0
        self.x = _start(density, given)
        self.at_once = _AT_ONCE if density.size <= _SMALL else 1
        trials = self.x + 1e-2 * density.spread * self.x.new_empty(2, self.at_once, density.size).normal_()
        self.batch = Batch(density, self.x, trials[0], trials[1], differentiate=False)
        self._recheck()
        self.energy = float(self.batch(self.x.expand(self.at_once, -1), ENERGY)[0][0])
        self.widths = (4 * density.spread[density.split :]).tolist()
        self.watched = Watched(density)

    def _recheck(self) -> None:
        if not self.batch.recheck(self.x.expand(self.at_once, -1)) and self.count > self.warmup:
            warn(
                f"the first draws may be wrong: the model has changed during the run, as {self.batch.obstacle}"
            )
        if not self.batch.is_batched:
            self.at_once = 1

    def values(self) -> dict[str, Tensor]:
        params, values = self.batch.values(self.x.expand(self.at_once, -1))
        if self.count > self.warmup:
            self.watched.add(self.x[None], params[:1])
        return {name: value[0] for name, value in values.items()}

    def advance(self) -> None:
        self.count += 1
        if self.count.bit_count() == 1 and self.count > 4:
            self._recheck()
        if self.density.split:
            self._turn()
        for k, width in enumerate(self.widths):
            move = self._shift(self.density.split + k, width)
            if self.count <= self.warmup:
                # Too wide a bracket costs only the logarithm of its width, so aim at several moves' lengths.
                self.widths[k] += (8 * abs(move) - width) / min(self.count + 2, 20)

    def _turn(self) -> None:
        split = self.density.split
        z, others, other = self.x[:split], self.x[split:], torch.randn_like(self.x[:split])

        def on_ellipse(angles: Tensor) -> Tensor:
            return torch.cat([z * angles.cos() + other * angles.sin(), others.expand(len(angles), -1)], 1)

        self._slice(on_ellipse, 2 * math.pi, is_ellipse=True)

    def _shift(self, entry: int, width: float) -> float:
        x, unit = self.x, torch.zeros_like(self.x)
        unit[entry] = 1
        return self._slice(lambda moves: x + moves * unit, width, is_ellipse=False)

    def _slice(self, curve: Callable[[Tensor], Tensor], width: float, is_ellipse: bool) -> float:
        """Move along a curve through the present vector, which is at 0; and say how far."""
        split = self.density.split if is_ellipse else 0
        place, height, *uniforms = torch.rand(2 + _MOST_PROPOSALS, dtype=torch.float64, device="cpu").tolist()
        # The ellipse keeps the prior, so only the likelihood is sliced.
        level = self.energy - float(self.x[:split].square().sum()) / 2 - math.log1p(-height)
        moves = list(_shrinking(place * width, width, uniforms, is_ellipse))
        for first in range(0, _MOST_PROPOSALS, self.at_once):
            tried = moves[first : first + self.at_once]
            x = curve(self.x.new_tensor(tried)[:, None])
            (energy,) = self.batch(x, ENERGY)
            for k, sliced in enumerate((energy - x[:, :split].square().sum(1) / 2).tolist()):
                if -math.inf < sliced < level:
                    self.x, self.energy = x[k], float(energy[k])
                    return tried[k]
        return 0.0


def _shrinking(high: float, width: float, uniforms: list[float], is_ellipse: bool) -> Iterator[float]:
    """Proposals in a bracket round 0, which shrinks to each in turn. An ellipse is cut open at its first."""
    low = high - width
    if is_ellipse:
        yield high
    for uniform in uniforms:
        yield (move := low + uniform * (high - low))
        low, high = (move, high) if move < 0 else (low, move)


def _start(density: Density, given: dict[str, Tensor] | None) -> Tensor:
    """A vector of finite density. Under hard constraints it is sought by moves that break no more of them."""

    def broken(x: Tensor) -> tuple[int, bool]:
        terms = density.run(density.parts(x.clone())).terms.values()
        return sum(int((~term.isfinite()).sum()) for term in terms), any(term.isnan().any() for term in terms)

    x = density.centre + density.spread * torch.randn_like(density.centre)
    if given:
        x = density.vector(given, x)
    (count, is_nan), tries = broken(x), 0
    # NaN is more likely a fault in the data than a constraint.
    while count and not given and tries < (20 if is_nan else _MOST_TRIES):
        angle, tries = math.pi / 2 ** (1 + tries % 4), tries + 1
        fresh = density.spread * torch.randn_like(x)
        trial = density.centre + (x - density.centre) * math.cos(angle) + fresh * math.sin(angle)
        if (found := broken(trial))[0] <= count:
            x, (count, is_nan) = trial, found
    if fault := density.fault(x, gradient=False):
        raise ValueError(f"{fault}; check its data, or give MCMC initial_params= at which it is finite")
    return x
