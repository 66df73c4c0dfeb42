"""The exact innovations of a series under a Markov kernel, by a Kalman filter in linear time.

Near data do not screen distant ones where a series is dense and noisy, but a small state does. A Matérn process with
ν = p − 1/2 is white noise passed through p equal filters, x′ = −λx + input with λ = √(2ν)/ℓ, and their outputs are
its state (Hartikainen and Särkkä, 2010). A sum of kernels stacks its terms' states. The steps of the filter compose
associatively (Särkkä and García-Fernández, 2021), so n of them take 2 log₂ n batched operations.

The steps run along the last axis of all matrices, since products of such small ones are quickest entry by entry.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.recompute import recomputed
from torchrf.covariance import Covariance, Radial
from torchrf.covariance.families import MaternProfile
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.normal_form import Term, terms
from torchrf.covariance.nugget import Nugget

# The time grows with the cube of the state's size.
_LARGEST_STATE = 10
# A run of the series holds this many numbers of its steps.
_RUN = 2**19
# Where a datum's variance is r times what it would be given the state before it, rounding errors grow by up to r².
_LARGEST_RATIO = 1e5


class _Steps(NamedTuple):
    """Given the state x before it, a step ends in N(Ax + b, C), and its data have the likelihood exp(ηᵀx − xᵀJx/2)."""

    transition: Tensor
    mean: Tensor
    covariance: Tensor
    score: Tensor
    information: Tensor

    def take(self, start: int) -> "_Steps":
        """Every second one."""
        return _Steps(*[part[..., start::2].contiguous() for part in self])


def is_markov(covariance: Covariance, sites: FunctionalList) -> bool:
    """Whether these are values in one dimension, under a sum of half-integer Matérns, nuggets and constants."""
    if not sites.is_values or sites.points.shape[1] != 1:
        return False
    sizes = [_state_size(term) for term in terms(covariance)]
    return all(sizes) and sum(sizes) <= _LARGEST_STATE


@torch.no_grad()
def is_stable(covariance: Covariance, times: Tensor, noise: Tensor) -> bool:
    """Whether the filter keeps its digits. It does not where a nearly exact datum closely follows another datum."""
    if bool(covariance.diagonal(times[:1, None]) <= _LARGEST_RATIO * noise.min()):
        return True
    return bool(_rows(covariance, times, noise, noise[:, None])[:, -1].max() <= _LARGEST_RATIO)


def filtered(covariance: Covariance, times: Tensor, noise: Tensor, columns: Tensor) -> Tensor:
    """In the order of time, (y − μ)/σ for each of the columns `(n, k)`, beside ln σ."""
    return _rows(covariance, times, noise, columns)[:, :-1]


def _rows(covariance: Covariance, times: Tensor, noise: Tensor, columns: Tensor) -> Tensor:
    """Those, and the ratio r."""
    times, order = times.sort(stable=True)
    # The state starts from its stationary law, so any first gap is right. One of 0 would give a noise-free datum
    # infinite information about the state before it.
    gaps = torch.cat([times.new_full((1,), 1e30), times.diff()])
    series = torch.cat([gaps[:, None], noise[order, None], columns[order]], 1)
    stationary = _dynamics(covariance, times[:1])[2][..., 0]
    size, rows = len(stationary), []
    state = torch.cat([stationary, columns.new_zeros(size, columns.shape[1])], 1)
    runs = series.split(max(2, _RUN // state.numel()))
    for run in runs:
        work.spend(0.0, "Kalman filter")
        # The graphs of many runs would take too much memory.
        both = (
            recomputed(_filter, covariance, run, state) if len(runs) > 3 else _filter(covariance, run, state)
        )
        state = both[: state.numel()].view_as(state)
        rows.append(both[state.numel() :].view(len(run), -1))
    return torch.cat(rows)


def _state_size(term: Term) -> int:
    """Zero if it has no state."""
    if len(term.factors) != 1:
        return int(not term.factors)
    base = term.factors[0].base
    if not term.factors[0].is_axis_aligned or any(len(axes) > 1 for axes in term.factors[0].maps):
        return 0
    if isinstance(base, Radial) and isinstance(base.profile, MaternProfile):
        nu = base.profile.nu
        return int(nu + 0.5) if not isinstance(nu, Tensor) and nu % 1 == 0.5 else 0
    return int(isinstance(base, Nugget))


def _dynamics(covariance: Covariance, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each gap the transition A and the covariance Q that it adds; the state's covariance; and H, for f = Hx."""
    found = terms(covariance)
    total, start = sum(map(_state_size, found)), 0
    transition, added = ([gaps.new_zeros(()).expand_as(gaps)] * total**2 for _ in range(2))
    stationary, reading = gaps.new_zeros(total, total, 1), gaps.new_zeros(1, total, 1)
    for term in found:
        size, base = _state_size(term), term.factors[0].base if term.factors else None
        if isinstance(base, Radial):
            # Within these bounds the powers and their gradients stay finite.
            lag = (gaps * (math.sqrt(2 * size - 1) / base.lengthscale)).clamp(1e-15, 300)
            decay = (-lag).exp()
            # Q's entries are these shares of the stationary ones. Unlike P − A P Aᵀ, they hold over short gaps.
            shares = [torch.special.gammainc(lag.new_tensor(2 * size - 1), 2 * lag)]
            for k in range(2 * size - 2, 0, -1):
                shares.insert(0, shares[0] + decay.square() * lag**k * (2**k / math.factorial(k)))
        else:
            lag, decay = gaps, torch.ones_like(gaps) if base is None else (gaps == 0).to(gaps.dtype)
            shares = [1 - decay]
        for i, j in itertools.product(range(size), repeat=2):
            stationary[start + i, start + j] = entry = math.comb(i + j, i) / 2 ** (i + j)
            place = (start + i) * total + start + j
            added[place] = entry * shares[i + j]
            if j <= i:
                transition[place] = decay * lag ** (i - j) / math.factorial(i - j)
        start += size
        reading[0, start - 1] = (term.variance / entry) ** 0.5
    shape = (total, total, -1)
    return torch.stack(transition).view(shape), torch.stack(added).view(shape), stationary, reading


def _filter(covariance: Covariance, run: Tensor, state: Tensor) -> Tensor:
    """From a state, its covariance beside its means, to the state after the run and then the run's rows; all flat."""
    run, size = run.mT.contiguous(), len(state)
    transition, added, stationary, reading = _dynamics(covariance, run[0])
    jitter = 16 * torch.finfo(run.dtype).eps * _times(reading, stationary, _flip(reading))
    data, seen, shared = run[None, 2:], _times(reading, transition), _times(reading, added)
    fresh = _times(shared, _flip(reading)) + run[1] + jitter
    gain, weighted = _flip(shared) / fresh, _flip(seen) / fresh
    steps = _Steps(
        transition - gain * seen, gain * data, added - gain * shared, weighted * data, weighted * seen
    )
    spread, mean = _states(state[:, :size, None], state[:, size:, None], steps)
    std = (fresh + _times(seen, spread[..., :-1], _flip(seen)).clamp_min(0)).sqrt()
    rows = torch.cat(
        [(data - _times(seen, mean[..., :-1])) / std, std.log(), (std.square() / fresh).detach()], 1
    )[0].mT
    return torch.cat([torch.cat([spread[..., -1], mean[..., -1]], 1).flatten(), rows.flatten()])


def _states(spread: Tensor, mean: Tensor, steps: _Steps) -> tuple[Tensor, Tensor]:
    """The given state and that after each step: every second from the joined pairs of steps, and then the others."""
    count, firsts = steps.mean.shape[-1], steps.take(0)
    if count > 1:
        paired = _Steps(*[part[..., : count // 2] for part in firsts])
        spread, mean = _states(spread, mean, _joined(paired, steps.take(1)))
    half = (count + 1) // 2
    between = _advanced(spread[..., :half], mean[..., :half], firsts)
    spread, mean = (
        torch.cat([torch.stack([even[..., :half], odd], -1).flatten(2), even[..., half:]], -1)
        for even, odd in zip((spread, mean), between[:2], strict=True)
    )
    return spread, mean


def _advanced(spread: Tensor, mean: Tensor, step: _Steps) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The state after a step; and M = (I + PJ)⁻¹ and AM, on the way."""
    identity = torch.eye(len(spread), dtype=spread.dtype, device=spread.device)
    inverse = torch.linalg.inv_ex(identity + _times(spread, step.information).movedim(-1, 0)).inverse
    kept = inverse.movedim(0, -1).contiguous()
    moved = _times(step.transition, kept)
    mean = _times(moved, mean + _times(spread, step.score)) + step.mean
    return _times(moved, spread, _flip(step.transition)) + step.covariance, mean, kept, moved


def _joined(first: _Steps, second: _Steps) -> _Steps:
    spread, mean, kept, moved = _advanced(first.covariance, first.mean, second)
    back = _flip(_times(kept, first.transition))
    score = _times(back, second.score - _times(second.information, first.mean)) + first.score
    information = _times(back, second.information, first.transition) + first.information
    return _Steps(_times(moved, first.transition), mean, spread, score, information)


def _times(product: Tensor, *others: Tensor) -> Tensor:
    for other in others:
        (column, row), *rest = zip(product.split(1, 1), other.unbind(), strict=True)
        product = column * row
        for column, row in rest:
            product.addcmul_(column, row)
    return product


def _flip(matrices: Tensor) -> Tensor:
    return matrices.transpose(0, 1)
