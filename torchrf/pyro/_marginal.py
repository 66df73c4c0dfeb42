"""The Laplace approximation to the marginal posterior of the sites θ that are not coefficients, and its maximum.

Minus its logarithm is U(ẑ, θ) + ½ log det P, with ẑ the mode at θ. The determinant's gradient is that of
½ Σ bᵀ P b over fixed vectors with Σ b bᵀ = P⁻¹, and one more solve accounts for the move of ẑ. The low-rank part
gives some b exactly. Random probes stand for what it leaves out, which is nothing if the data are fewer than its rank.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.memory import chunks
from torchrf.errors import ToleranceError, warn_accuracy
from torchrf.linalg.recurrence import Stopping, first_column_of_inverse_root, tridiagonalize
from torchrf.pyro._batch import FAILURES
from torchrf.pyro._curvature import LowRank, Quadratic, find_mode, leading_part, pulled_back, solve
from torchrf.pyro._density import Density, gradients

# With these, the probes move θ by a few hundredths of its posterior standard deviation.
_FLOOR, _PROBES = 0.25, 16
# The search ends once a step promises less than this: it is then within 0.02 standard deviations.
_GAIN = 2e-4
_MOST_STEPS = 100


class Marginal(NamedTuple):
    """The approximation at one θ. Its gradients are in θ, in float64 on the host; `lean` is the determinant's share."""

    mode: Quadratic
    part: LowRank
    log_determinant: float
    gradient: Tensor
    lean: Tensor

    @property
    def value(self) -> float:
        return self.mode.energy + self.log_determinant / 2


def marginal(density: Density, x: Tensor, part: LowRank) -> Marginal:
    """The approximation at the θ of x. Its coefficients and `part` are where the searches start."""
    mode, part, found = find_mode(density, x, part, _FLOOR, tol=1e-5, steps=100)
    if not found:
        raise ToleranceError(
            "Newton's method found no mode of the coefficients; the likelihood must be smooth in them. "
            "Try float64, or use BatchedMCMC"
        )
    part = leading_part(mode.hessian, _FLOOR, part)
    log_determinant, spanning = _inverse_factor(mode, part)
    lean = [torch.zeros_like(leaf) for leaf in (mode.z, *mode.others)]
    if not mode.others:
        return Marginal(mode, part, log_determinant, _on_host([]), _on_host([]))
    with torch.enable_grad():
        for rows in chunks(len(spanning), density.split, x.device):
            form = pulled_back(mode.pull, [mode.z], spanning[rows], create_graph=True) * spanning[rows] / 2
            lean = [a + b for a, b in zip(lean, gradients(form, [mode.z, *mode.others]), strict=True)]
    # The second row makes up for what is left of the gradient in z.
    moves, _ = solve(mode.hessian, part, torch.stack([lean[0], mode.gradient]), 1e-4, 500)
    through_mode = pulled_back(mode.pull, mode.others, moves).cpu().double()
    share = _on_host(lean[1:]) - through_mode[0]
    gradient = _on_host(gradients(mode.run.rest, mode.others)) - through_mode[1] + share
    return Marginal(mode, part, log_determinant, gradient, share)


def _inverse_factor(mode: Quadratic, part: LowRank) -> tuple[float, Tensor]:
    """log det P, and rows b with Σ b bᵀ = P⁻¹ on average over the probes."""
    if not (size := len(mode.z)):
        return 0.0, part.vectors
    signs = torch.randint(2, (size, _PROBES), generator=torch.Generator().manual_seed(0), device="cpu")
    product = part.whitened(mode.hessian)
    steps = Stopping(1e-2, 1000).steps(lambda columns: product(columns.T).T, (2 * signs - 1).to(part.vectors))
    lanczos = tridiagonalize(steps)
    values, vectors = torch.linalg.eigh(lanczos.matrix.cpu().double())
    remainder = size * float((vectors[:, 0] ** 2 * values.log()).sum(1).mean())
    draws = lanczos.combine(first_column_of_inverse_root(lanczos.matrix)).T
    # This leaves them the covariance that the low-rank part's own vectors lack, however rough those are.
    draws = draws - product(draws) @ part.vectors.T @ part.vectors
    rows = part.power(torch.cat([part.vectors, draws / math.sqrt(_PROBES)]), -0.5)
    return float(part.values.log1p().sum()) + remainder, rows


class Profile(NamedTuple):
    """U at the mode, to second order in the sites that set no kernel parameter.

    Attributes:
        entries: Theirs in θ.
        hessian: In those, on the host.
        shifts: The mode's derivative in each, `(entries, m)`.
    """

    entries: Tensor
    hessian: Tensor
    shifts: Tensor


def profile(at: Marginal) -> Profile:
    mode, params = at.mode, [value for value in at.mode.run.params if value.requires_grad]
    with torch.enable_grad():
        seeds = [torch.ones_like(value) for value in params]
        reached = torch.autograd.grad(params, mode.others, seeds, True, allow_unused=True) if params else None
        free = [reached is None or reached[k] is None for k in range(len(mode.others))]
        leaves = [leaf for leaf, is_free in zip(mode.others, free, strict=True) if is_free]
        slope = torch.cat([mode.pull, *gradients(mode.run.rest, leaves, create_graph=True)])
    flags = [is_free for leaf, is_free in zip(mode.others, free, strict=True) for _ in range(len(leaf))]
    entries, size = torch.tensor(flags, dtype=torch.bool, device="cpu").nonzero().flatten(), len(mode.z)
    units = torch.eye(len(entries), dtype=slope.dtype, device=slope.device)
    cross = pulled_back(slope, [mode.z], torch.nn.functional.pad(units, (size, 0)))
    shifts = -solve(mode.hessian, at.part, cross, 1e-5, 500)[0]
    # As a quadratic form along the shifts, the Schur complement loses no digits to precise data.
    directions = torch.cat([shifts, units], 1)
    hessian = pulled_back(slope, [mode.z, *leaves], directions) @ directions.T + shifts @ shifts.T
    return Profile(entries, (hessian + hessian.T).cpu().double() / 2, shifts)


def _require_slopes(density: Density, x: Tensor) -> None:
    """Refuse a term that changes with a site but has no gradient in it, as behind `.item()` or a threshold."""

    def terms_at(parts: Sequence[Tensor]) -> tuple[dict[str, Tensor], dict[str, list[Tensor]]]:
        leaves = [part.clone().requires_grad_() for part in parts]
        with torch.enable_grad():
            terms = density.run(leaves).terms
        return terms, {name: gradients(term, leaves) for name, term in terms.items()}

    parts = density.parts(x)
    terms, slopes = terms_at(parts)
    for k, (site, spread) in enumerate(zip(density.sites, density.parts(density.spread), strict=True)):
        try:
            moved, others = terms_at(
                [*parts[:k], parts[k] + spread * torch.randn_like(spread), *parts[k + 1 :]]
            )
        except FAILURES:
            continue
        for name, term in terms.items():
            if (
                not (slopes[name][k].any() or others[name][k].any())
                and (moved[name] - term).abs().sum() > 1e-2
            ):
                raise ValueError(
                    f"the log-density of site {name!r} depends on site {site.name!r} but has no gradient in it, "
                    "which LaplaceGuide needs; write it in differentiable operations, or use EllipticalSlice"
                )


def _require_curvature(density: Density, x: Tensor) -> None:
    """Compare second derivatives with differences of the gradient, since autograd may take missing ones for 0."""
    here = Quadratic(density, x)
    if not (length := float(here.pull.detach().norm())):
        return
    direction, errors = here.pull.detach() / length, []
    move = torch.nn.functional.pad(direction, (0, density.size - density.split))
    try:
        expected = here.hessian(direction[None])[0]
    except RuntimeError as error:
        raise ValueError(f"LaplaceGuide needs second derivatives in the coefficients, but {error}") from error
    for step in (1e-2, 1e-3, 1e-1, 1e-4):
        ahead, behind = (Quadratic(density, x + sign * step * move).pull.detach() for sign in (1, -1))
        errors.append(float(((ahead - behind) / (2 * step) - expected).norm()))
        if errors[-1] < 0.05 * (1 + float(expected.norm())):
            return
    raise ValueError(
        "LaplaceGuide needs second derivatives in the coefficients, and autograd's do not match this model's "
        "gradients. A custom backward pass may lack them, as the Krylov methods' does; use another method, "
        "or BatchedMCMC"
    )


def maximise(density: Density) -> Marginal:
    """BFGS in a trust region. Values carry the probes' noise, so they only refuse a step that is far too long."""
    start, split = density.valid_start(), density.split
    _require_slopes(density, start)
    _require_curvature(density, start)
    best = marginal(density, start, LowRank.identity(start[:split]))
    if split == density.size:
        return best
    units = density.spread[split:].cpu().double()
    matrix, radius, near = _first_hessian(best, units), 1.0, 0
    for _ in range(_MOST_STEPS):
        move = -torch.linalg.solve(matrix, best.gradient)
        gain = -float(move @ best.gradient) / 2
        # The gradient is a little noisy too.
        near = near + 1 if gain < 25 * _GAIN else 0
        if gain < _GAIN or near > 3:
            return best
        length = float((move / units).abs().max())
        move, length = move * min(radius / length, 1), min(length, radius)
        work.spend(0.0, f"log marginal {-best.value:.6g}")
        x = torch.cat([best.mode.x[:split], best.mode.x[split:] + move.to(start.dtype).to(start.device)])
        try:
            trial = marginal(density, x, best.part)
        except FAILURES:
            trial = None
        if trial is None or not math.isfinite(trial.value + float(trial.gradient.sum())):
            radius = length / 4
            if radius < 1e-3:
                break
            continue
        change, pulled = trial.gradient - best.gradient, matrix @ move
        # Powell's damping keeps the matrix positive definite.
        if (curved := float(change @ move / (pulled @ move))) < 0.2:
            change = torch.lerp(pulled, change, 0.8 / (1 - curved))
        matrix = matrix + change.outer(change) / (change @ move) - pulled.outer(pulled) / (pulled @ move)
        if trial.value < best.value + 0.5 + 8 * torch.finfo(start.dtype).eps * abs(best.value):
            best, radius = trial, max(radius, 2 * length)
        else:
            radius = length / 3
    steepest = int((best.gradient * units).abs().argmax()) + split
    warn_accuracy(
        f"the search for the hyperparameters stopped short of a maximum, most of all in site "
        f"{density.site_at(steepest).name!r}; give it a narrower prior, try float64, or use BatchedMCMC"
    )
    return best


def _first_hessian(at: Marginal, units: Tensor) -> Tensor:
    """The profile's Hessian where that is known; elsewhere one that makes the first step at most a prior's spread."""
    matrix, known = torch.diag((at.gradient * units).abs().clamp(min=4) / units**2), profile(at)
    if len(known.entries):
        scales = known.hessian.diag().abs().clamp(min=1e-100).sqrt()
        values, vectors = torch.linalg.eigh(known.hessian / scales.outer(scales))
        block = (vectors * values.abs().clamp(min=1e-6)) @ vectors.T * scales.outer(scales)
        matrix[known.entries[:, None], known.entries] = block
    return matrix


def _on_host(parts: list[Tensor]) -> Tensor:
    return torch.cat(
        [torch.zeros(0, dtype=torch.float64, device="cpu"), *[part.cpu().double() for part in parts]]
    )
