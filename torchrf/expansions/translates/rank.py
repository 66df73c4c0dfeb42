"""Foreseeing how many centres a Newton basis will take, and how long, in a millisecond or two.

In a few dimensions the count is a product over the axes of the points that one line needs. In many, most of such a
lattice is never used, so the decay of the missing variance is measured on a small sample and extrapolated. The
constants are fitted to Matérn and RBF kernels on boxes, where the estimates are mostly within a factor of two.
"""

import math

import numpy as np
import torch

from torchrf.covariance import Covariance
from torchrf.covariance.lags import spectral_rank
from torchrf.covariance.normal_form import factors
from torchrf.covariance.separable import Separable
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions import costs
from torchrf.expansions.base import Request
from torchrf.operators.partials import multi_indices

CANDIDATES_PER_CENTER = 6
# From this dimension on, the decay is measured on a sample of this many points.
MANY_DIMENSIONS, SAMPLE = 5, 128


def search_seconds(request: Request, rank: float) -> float:
    """The time to find this many centres: each is a pivot, and is set against every candidate that is visited."""
    domain = request.domain
    partials = len(multi_indices(domain.dim, request.derivatives))
    if isinstance(domain, FiniteDomain):
        visited, start = domain.size, costs.POINT_SEARCH
    else:
        # The stages of the search, and the probes that check it, come to about five sets of candidates.
        visited, start = 5 * CANDIDATES_PER_CENTER * round(rank) + 8000, partials * costs.DOMAIN_SEARCH
    per_center = costs.PIVOT + partials * visited * (costs.MATRIX_ENTRY + costs.MULTIPLY_ADD * rank)
    return len(request.members) * (start + rank * per_center)


def estimate_rank(member: Covariance, request: Request) -> float:
    """Roughly how many centres `tol` takes."""
    domain, goal = request.domain, _goal(member, request)
    if domain.dim >= MANY_DIMENSIONS:
        return min(_from_sample(member, request, goal), domain.size) if domain.size > SAMPLE else domain.size
    rank = min(rank_to_fill(member, request), domain.size)
    oscillates = any(isinstance(factor.base, Separable) for factor in factors(member))
    if domain.dim == 1 and rank > 50 and member.stationary and oscillates:
        # A periodic kernel needs close centres, but only in a few of its periods. The largest error is
        # a few times the mean one, which the spectrum gives.
        return min(rank, spectral_rank(member, domain.extent[0], math.ceil(rank), goal / 4, domain.device))
    return rank


def _goal(member: Covariance, request: Request) -> float:
    """The missing variance of values at which that of the highest derivative is `tol`."""
    order = request.derivatives
    return request.tol ** (1 / (1 - order / min(member.smoothness, 2.0 * order + 2)))


def rank_to_fill(member: Covariance, request: Request) -> float:
    """That of the bounding box, from kriging the middle of six points along each axis at ever smaller spacings."""
    domain, goal = request.domain, _goal(member, request) / request.domain.dim
    lower, upper = domain.lower, domain.upper
    middle, cells = domain.middle, 2 ** torch.arange(0, 14, 0.5, dtype=lower.dtype, device=lower.device)
    offsets = lower.new_tensor([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5, 0.0]) / cells[:, None]
    lines = (middle + offsets[..., None] * torch.diag(upper - lower)[:, None, None]).clamp(lower, upper)
    if domain.sphere_radius is not None:
        lines = lines * (domain.sphere_radius / lines.norm(dim=-1, keepdim=True))
    pairs = torch.broadcast_tensors(lines[:, :, None], lines[:, :, :, None])
    gram = member.diagonal(*[side.reshape(-1, domain.dim) for side in pairs]).reshape(pairs[0].shape[:-1])
    jitter = 1e-14 * torch.eye(7, dtype=gram.dtype, device=gram.device)
    factor, failed = torch.linalg.cholesky_ex(gram / gram[..., -1:, -1:].clamp(min=1e-300) + jitter)
    missing = torch.where(failed > 0, 0, factor[..., -1, -1] ** 2)
    too_coarse = missing > goal
    if isinstance(domain, Grid):
        half_step = torch.diag(lower.new_tensor(domain.spacing)) / 2
        correlation = member.diagonal(middle - half_step, middle + half_step) / member.diagonal(middle[None])
        missed = missing * (3 * cells / lower.new_tensor(domain.shape)[:, None]).clamp(max=1) ** 2
        too_coarse |= missed > (2 * request.increment_target * (1 - correlation)).clamp(min=1e-13)[:, None]
    counts = cells[too_coarse.sum(1).clamp(max=len(cells) - 1)] + 1
    if domain.sphere_radius is not None:
        # The surface is π times a face of its box, and each line has shrunk to √(2/3) on the way onto it.
        return 1.3 * math.pi * 1.5 * float(counts.prod()) ** (2 / 3)
    return 1.3 * float(counts.prod()) / math.sqrt(math.factorial(domain.dim) / min(domain.dim, 2))


def _from_sample(member: Covariance, request: Request, goal: float) -> float:
    """From the variance of each point of a random sample given those before it, which falls as a power."""
    domain, noise = request.domain, np.random.default_rng(0)
    if isinstance(domain, FiniteDomain):
        points = domain.probes(SAMPLE)[noise.permutation(SAMPLE)]
    else:
        # Half of the coordinates land on the boundary, where the most is missing.
        unit = domain.lower.new_tensor(noise.uniform(-0.5, 1.5, (SAMPLE, domain.dim)))
        points = domain.project(torch.lerp(domain.lower, domain.upper, unit))
    gram = member(points, points)
    jitter = 1e-13 * torch.eye(SAMPLE, dtype=gram.dtype, device=gram.device)
    factor, failed = torch.linalg.cholesky_ex(gram / gram.diagonal().max().clamp(min=1e-300) + jitter)
    if failed:
        return int(failed)
    # The worst point misses about twice what the median one does.
    missing = 2 * factor.diagonal() ** 2
    early, late = float(missing[SAMPLE // 8 : SAMPLE // 4].median()), float(missing[SAMPLE // 2 :].median())
    if late <= goal:
        return int((missing > goal).sum()) + 1
    rate = max(math.log(early / late, 4), 0.25)
    # For a smooth kernel the rate goes on rising.
    rate *= 1.2 if member.smoothness == math.inf else 1
    return 0.75 * SAMPLE * (late / goal) ** (1 / rate)
