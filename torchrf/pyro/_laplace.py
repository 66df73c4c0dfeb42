"""The Laplace approximation as a Pyro guide."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.caching import lasting
from torchrf._core.execution import full_precision
from torchrf._core.memory import chunks
from torchrf.linalg import inverse_root_matmul
from torchrf.pyro._batch import FAILURES
from torchrf.pyro._curvature import LowRank, Quadratic, solve
from torchrf.pyro._density import Density, require_model
from torchrf.pyro._marginal import Marginal, Profile, marginal, maximise, profile
from torchrf.pyro._truncation import DRAWS


class _Gaussian(NamedTuple):
    """centre + (a draw with precision P, then zeros) + (white noise) @ directions.

    Attributes:
        log_determinant: That of its precision.
        fixed: The sites that do not vary.
    """

    density: Density
    centre: Tensor
    part: LowRank
    directions: Tensor
    log_determinant: float
    fixed: list[str]


class LaplaceGuide:
    """A Gaussian round the posterior mode of the coefficients z, which is exact for a Gaussian likelihood.

    Its precision is I + H, with H the Hessian of minus the log-likelihood, and is known only by its products. The
    other sites maximise the marginal posterior, with z integrated out by this same approximation. Those that set a
    kernel's parameters then stay at that value. The rest, such as an intercept, join the Gaussian if it suits them.

    Args:
        model: A Pyro model whose random functions have normal coefficients, and whose likelihood is smooth.

    Examples:
        >>> import torch, torchrf as rf, torchrf.pyro
        >>> from pyro.infer import Predictive
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> model, x = torchrf.pyro.models.classification, torch.linspace(0, 1, 20)
        >>> guide = torchrf.pyro.LaplaceGuide(model).fit(field, x, x > 0.5)
        >>> Predictive(model, guide=guide, num_samples=10)(field, torch.rand(50))["y"].shape
        torch.Size([10, 50])
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = require_model(model)
        self._gaussian: _Gaussian | None = None
        self._mode_cache: Quadratic | None = None

    @full_precision
    @lasting()
    def fit(self, *args: Any, **kwargs: Any) -> Self:
        """Find the hyperparameters and the mode, for these arguments to the model.

        Raises:
            ValueError: For coefficients that are not normal, and as in `BatchedMCMC.run`. It names the site.
            ToleranceError: If there is no mode with a Gaussian round it.
        """
        density = Density(self.model, args, kwargs)
        density.require_white("LaplaceGuide")
        with work.progress("Fitting"):
            best = maximise(density)
            gaussian = _gaussian(density, best)
            density.run(density.parts(gaussian.centre), watch=True)
        self._gaussian, self._mode_cache = gaussian, None
        density.check_plans(gaussian.centre, self._fixed_draws)
        return self

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        """The sites that have one value in every draw, each in its site's shape."""
        return {name: value for name, value in self.median().items() if name in self._fitted().fixed}

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each latent site at the Gaussian's centre, in its own shape. As in Pyro, any arguments are ignored."""
        gaussian = self._fitted()
        with torch.no_grad():
            return gaussian.density.run(gaussian.density.parts(gaussian.centre.clone())).values

    @full_precision
    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site. The arguments are ignored: the posterior is that of `fit`."""
        gaussian = self._fitted()
        density, centre = gaussian.density, gaussian.centre
        white = dist.Normal(centre.new_zeros(density.split + len(gaussian.directions)), 1.0).to_event(1)
        noise = pyro.sample("_LaplaceGuide_noise", white, infer={"is_auxiliary": True})
        with torch.no_grad():
            log_jacobian, values = density.constrained(self._vectors(noise[None].flatten(0, -2)))
        leading = noise.shape[:-1]
        correction = (gaussian.log_determinant / 2 - log_jacobian).reshape(leading)
        pyro.sample(
            "_LaplaceGuide_jacobian", dist.Delta(correction, correction), infer={"is_auxiliary": True}
        )
        frames = {frame.name: frame for site in density.sites for frame in site.plates}
        plates = {name: pyro.plate(name, frame.size, dim=frame.dim) for name, frame in frames.items()}
        for site in density.sites:
            value = values[site.name]
            # The plates round the guide lie to the left of the site's own.
            outer = leading[: max(len(leading) - (value.dim() - 1 - site.event_dim), 0)]
            with contextlib.ExitStack() as stack:
                for frame in site.plates:
                    stack.enter_context(plates[frame.name])
                value = value.reshape((*outer, *value.shape[1:]))
                values[site.name] = pyro.sample(site.name, dist.Delta(value, event_dim=site.event_dim))
        return values

    def _fixed_draws(self) -> Tensor:
        """Some draws that leave torch's random state alone."""
        gaussian = self._fitted()
        shape = DRAWS, gaussian.density.split + len(gaussian.directions)
        noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu")
        return self._vectors(noise.to(gaussian.centre))

    def _vectors(self, noise: Tensor) -> Tensor:
        """The draws that rows of white noise stand for."""
        density, centre, part, directions, _, _ = self._fitted()
        x, split = centre + noise[:, density.split :] @ directions, density.split
        if self._mode_cache is None:
            with lasting():
                self._mode_cache = Quadratic(density, centre)
        product = part.whitened(self._mode_cache.hessian)
        for rows in chunks(len(x), split, x.device) if split else ():
            draws = inverse_root_matmul(lambda columns: product(columns.T).T, noise[rows, :split].T, tol=1e-2)
            x[rows, :split] += part.power(draws.value.T, -0.5)
        return x

    def _fitted(self) -> _Gaussian:
        if self._gaussian is None:
            raise RuntimeError("the guide is not fitted yet; call fit() with the model's arguments first")
        return self._gaussian

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_mode_cache": None}


def _gaussian(density: Density, best: Marginal) -> _Gaussian:
    """The Gaussian in the coefficients, and in those other sites that the mode follows nearly linearly."""
    split, known = density.split, profile(best)
    entries, hessian, shifts = known
    names = [density.site_at(split + int(entry)).name for entry in entries]
    groups = [[k for k, other in enumerate(names) if other == name] for name in dict.fromkeys(names)]
    rows = [k for group in groups if _is_linear(density, best, known, group) for k in group]
    root, failed = torch.linalg.cholesky_ex(hessian[rows][:, rows])
    if failed:
        rows, root = [], root[:0, :0]
    directions = shifts.new_zeros(len(rows), density.size)
    directions[:, :split] = shifts[rows]
    for k, row in enumerate(rows):
        directions[k, split + int(entries[row])] = 1
    directions = torch.linalg.inv(root).to(shifts.dtype).to(shifts.device) @ directions
    centre = best.mode.x.clone()
    centre[:split] -= solve(best.mode.hessian, best.part, best.mode.gradient[None], 1e-3, 500)[0][0]
    varying = {names[row] for row in rows}
    fixed = [site.name for site in density.sites if not site.is_coefficient and site.name not in varying]
    log_determinant = best.log_determinant + 2 * float(root.diag().log().sum())
    return _Gaussian(density, centre, best.part, directions, log_determinant, fixed)


def _is_linear(density: Density, best: Marginal, known: Profile, rows: list[int]) -> bool:
    """Whether one site's entries of the profile hold a standard deviation away, in the direction least likely to."""
    entries, split, x = known.entries[rows], density.split, best.mode.x
    root, failed = torch.linalg.cholesky_ex(known.hessian[rows][:, rows])
    if failed:
        return False
    move = torch.cholesky_solve(best.lean[entries, None], root)[:, 0]
    # The determinant moves the site by this many standard deviations. If by few, it can add little curvature.
    if (distance := float(move @ best.lean[entries]) ** 0.5) < 0.3:
        return True
    move = move / distance
    change = torch.zeros(density.size - split, dtype=move.dtype, device="cpu").index_copy_(0, entries, move)
    shift = move.to(x.dtype).to(x.device) @ known.shifts[rows]
    foreseen = x + torch.cat([shift, change.to(x.dtype).to(x.device)])
    try:
        there = marginal(density, foreseen, best.part)
    except FAILURES:
        return False
    miss = float(best.part.power((there.mode.x - foreseen)[:split], 0.5).norm())
    return miss < 0.3 and abs(float((there.lean - best.lean) @ change)) < 0.3
