"""Isotropic fields on the sphere, by spherical harmonics.

An isotropic kernel is a series Σ aₗ Pₗ(cos θ) with aₗ ≥ 0 (Schoenberg, 1942), and its harmonics are its eigenfunctions.
The aₗ come from the kernel along one meridian, by quadrature. The degree is the least at which the variance that is
left out, of the values and of each derivative, is within `tol`. On a grid the rule for neighbours must hold too: by
a higher degree where that is cheap, and otherwise by drawing the remainder along each ring (see `rings`).
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.memory import require_memory
from torchrf._core.trees import tensors_of
from torchrf.covariance import Covariance, Linear, Radial
from torchrf.covariance.normal_form import factors
from torchrf.covariance.zonal import Zonal
from torchrf.domains import LonLatGrid, Sphere
from torchrf.errors import ToleranceError
from torchrf.expansions import budget, costs
from torchrf.expansions.accuracy import increment_error, largest_missing, require_nonnegative
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.refinement import refine
from torchrf.expansions.sphere.basis import HarmonicBasis
from torchrf.expansions.sphere.rings import Rings, at_angles, ring_angles
from torchrf.expansions.sphere.transform import Transform
from torchrf.io import stored
from torchrf.operators import Partial
from torchrf.special.legendre import (
    cells_for,
    cosine_samples,
    cosine_sum,
    legendre_coefficients,
    legendre_in_cosines,
)

# The degrees up to which the search looks in turn. One transform at the last takes some seconds.
SEARCHED = (127, 511, 1023, 2500)
# Up to this degree harmonics are so cheap that nothing is gained by rings.
LOW_DEGREE = 128
# On a grid, `tol` is kept between the nodes too, unless that takes a degree past both this and twice its rings.
KEPT_BETWEEN_NODES = 511
# What a coefficient takes while one path is evaluated anywhere, in numbers of the field's dtype.
NUMBERS_PER_COEFFICIENT = 40


class Setting(NamedTuple):
    """A degree, whether rings are added, and whether `tol` is to hold between a grid's nodes."""

    degree: int
    rings: bool = False
    everywhere: bool = True


@stored(
    "expansion/spherical_harmonics",
    objects="anywhere",
    numbers="degree radius ring_shape? everywhere precise num_coefficients",
)
class SphericalHarmonics(Expansion):
    """f = Σ √aₗ zₗₘ Yₗₘ for l ≤ `degree` and |m| ≤ l, with Schmidt's real harmonics. zₗₘ is coefficient l² + l + m.

    Attributes:
        degree: The highest.
        ring_shape: That of the grid on whose rings the remainder is drawn, by further coefficients; or None.
    """

    method = "spherical_harmonics"

    def __init__(self, request: Request, setting: Setting) -> None:
        domain, self.degree, self.everywhere = request.domain, setting.degree, setting.everywhere
        self.radius, self.precise = _radius(request), request.tol < budget.COARSE_SPHERE_SPLINE
        self.anywhere = Transform(self.degree, self.degree + 1)
        self.ring_shape = domain.shape if setting.rings and isinstance(domain, LonLatGrid) else None
        on_rings = Rings.size(self.ring_shape) if self.ring_shape else 0
        self.num_coefficients = (self.degree + 1) ** 2 + on_rings

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if not isinstance(request.domain, Sphere | LonLatGrid):
            return "needs a Sphere or a LonLatGrid, whose paths can be called at any points of the surface; use 'auto'"
        members = request.members
        if members[0].outputs or not all(_is_isotropic(member, request) for member in members):
            return "needs an isotropic kernel, which depends only on the distance between points; use 'auto'"
        return None

    @classmethod
    def cost(cls, request: Request) -> float:
        """No method is cheaper at a low degree, and a high one shows at once, when the plan announces its work."""
        return costs.DIRECT_PLAN / 2

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        def attempt(setting: Setting) -> tuple[Self, Accuracy]:
            plan, domain, what = cls(request, setting), request.domain, f"a field of degree {setting.degree}"
            size = NUMBERS_PER_COEFFICIENT * (setting.degree + 1) ** 2 + 8 * plan.num_coefficients
            require_memory(size * domain.dtype.itemsize, request.memory_limit, what, "raise tol")
            on_grid = isinstance(domain, LonLatGrid) and plan.anywhere.on(domain.shape)
            work.spend(costs.LEGENDRE_ENTRY * (on_grid or plan.anywhere).entries, what)
            return plan, Accuracy.worst(plan._measured(member, request) for member in request.members)

        def tighten(setting: Setting, _: Accuracy) -> Setting | None:
            return _search(request, math.ceil(1.15 * setting.degree) + 1)

        first = _search(request, 0)
        if first is None:
            raise ToleranceError(
                f"method {cls.method!r} cannot reach tol={request.tol:g}: the kernel is too rough, or its lengthscale "
                f"too short, for the highest degree, {SEARCHED[-1]}; raise tol, or try another method"
            )
        return refine(request, cls.method, attempt, first, tighten, "raise tol, or try another method")

    def basis(self, covariance: Covariance) -> HarmonicBasis:
        return self._basis(covariance, _spectrum(covariance, self.radius, self.degree))

    def _basis(self, covariance: Covariance, spectrum: "_Spectrum") -> HarmonicBasis:
        series = spectrum.variances @ spectrum.matrix
        rings = Rings.of(covariance, series, self.radius, self.ring_shape) if self.ring_shape else None
        return HarmonicBasis(spectrum.variances, series, self.anywhere, rings, self.precise)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        isotropic = _is_isotropic(member, request)
        return self._measured(member, request) if isotropic else Accuracy(math.inf, False)

    def _measured(self, member: Covariance, request: Request) -> Accuracy:
        spectrum = _spectrum(member, self.radius, self.degree)
        basis, wanted, domain = self._basis(member, spectrum), spectrum.samples, request.domain
        rest, scale = wanted - cosine_samples(basis.series, len(wanted) - 1), spectrum.scale
        error, increments = float(rest.abs().max()), 0.0
        if basis.rings is not None:
            lags = basis.rings.lags()
            # Between the nodes the rings add a mean of their lags and of zero. On them, they make up the remainder
            # but for what their spectra had below zero, which shows in the variance.
            if self.everywhere:
                above, below = rest.max() - lags.min().clamp(max=0), lags.max() - rest.min().clamp(max=0)
                error = max(float(above), float(below))
            else:
                apart = rest[(len(rest) - 1) // basis.rings.shape[0] :]
                error = max(float(apart.abs().max()), float((lags[:, 0] - rest[0]).abs().max()))
        if isinstance(domain, LonLatGrid) and len(angles := _neighbor_angles(domain, wanted)):
            drawn = 2 * (basis.series.sum() - cosine_sum(basis.series, angles[None])[0])
            if basis.rings is not None:
                east = (lags[:, 0] - lags[:, 1 % domain.shape[1]])[: len(lags) * (domain.shape[1] > 1)]
                drawn += 2 * torch.cat([lags[:1, 0][: domain.shape[0] - 1], east])
            whole = 2 * (wanted[0] - at_angles(member, self.radius, angles))
            increments = increment_error(drawn - whole, whole, request.smallest_increment * scale)
        slopes = _missing_derivatives(member, spectrum, request)[-1]
        return Accuracy(largest_missing(slopes.clamp(min=error / scale)), False, increments)

    def remarks(self) -> str:
        rings = ", and the remainder along each ring of latitude" if self.ring_shape else ""
        return f"degree {self.degree}{rings}{'' if self.everywhere else '; tol holds on the nodes only'}"


class _Spectrum(NamedTuple):
    """A kernel at evenly spaced angles from 0 to π, its aₗ, and `legendre_in_cosines`."""

    samples: Tensor
    variances: Tensor
    matrix: Tensor

    @property
    def scale(self) -> float:
        if not bool(self.samples.isfinite().all()):
            raise ValueError("the kernel gives NaN or infinite values on this domain; check its parameters")
        require_nonnegative(self.samples[0] / self.samples.abs().max().clamp(min=1e-300))
        return float(self.samples[0]) or 1.0


def _spectrum(covariance: Covariance, radius: float, degree: int) -> _Spectrum:
    like, count = tensors_of(covariance)[0], cells_for(degree + 1)
    angles = torch.arange(count + 1, dtype=covariance.dtype, device=like.device) * (math.pi / count)
    samples, matrix = at_angles(covariance, radius, angles), legendre_in_cosines(degree, angles)
    found = legendre_coefficients(samples, matrix)
    # What is below rounding would make the paths jitter as the parameters move.
    noise = 16 * torch.finfo(found.dtype).eps * samples[..., :1].detach()
    return _Spectrum(samples, torch.where(found > noise, found, 0.0), matrix)


def _search(request: Request, least: int) -> Setting | None:
    """The cheapest setting from this degree on that should serve all members; None if none does."""
    domain = request.domain
    for top in (top for top in SEARCHED if top >= least):
        serves = torch.stack([_forecast(member, request, top) for member in request.members]).all(0)
        plain, rings, on_nodes = (
            least + int(row.int().argmax()) if bool(row.any()) else None for row in serves[:, least:]
        )
        if plain is not None and (rings is None or plain**2 <= rings**2 + domain.size + LOW_DEGREE**2):
            return Setting(plain)
        if not isinstance(domain, LonLatGrid) or top < LOW_DEGREE:
            continue
        limit = min(max(KEPT_BETWEEN_NODES, 2 * domain.shape[0]), SEARCHED[-1])
        # A posterior's data lie between the nodes.
        if rings is not None and (rings <= limit or request.conditioned):
            return Setting(rings, True)
        if on_nodes is not None and top >= limit and not request.conditioned:
            return Setting(on_nodes, True, False)
    return None


def _forecast(member: Covariance, request: Request, top: int) -> Tensor:
    """Which degrees up to `top` should do: alone, with rings, and with rings on the nodes only. `(3, top + 1)`."""
    domain, spectrum = request.domain, _spectrum(member, _radius(request), top)
    (samples, variances, matrix), scale = spectrum, spectrum.scale
    missing, allowed = (samples[0] - variances.cumsum(0)) / scale, request.target / budget.ESTIMATE_MARGIN
    plain = torch.maximum(missing, _missing_derivatives(member, spectrum, request)) <= allowed
    rings = on_nodes = torch.zeros_like(plain)
    if isinstance(domain, LonLatGrid) and len(angles := _neighbor_angles(domain, samples)):
        whole = 2 * (samples[0] - at_angles(member, domain.radius, angles))
        k = torch.arange(top + 1, dtype=angles.dtype, device=angles.device)
        by_degree = matrix @ (2 * (k[:, None] * angles / 2).sin()).square()
        lost = whole - (variances[:, None] * by_degree).cumsum(0)
        resolved = whole > request.smallest_increment * scale
        limit = torch.where(resolved, request.increment_target * whole, math.inf)
        plain = plain & (lost <= limit).all(1)
        if not request.derivatives:
            # Independent rings give a difference between them twice the remainder's variance.
            surplus = (2 * scale * missing - lost[:, 0]).abs()
            across = (surplus <= limit[0]) | (domain.shape[0] == 1)
            rings = across & (missing <= budget.BESIDE_RINGS * allowed)
            on_nodes = across & (missing <= budget.ON_RINGS) & (surplus <= 2 * scale * allowed)
    return torch.stack([plain, rings, on_nodes])


def _neighbor_angles(grid: LonLatGrid, like: Tensor) -> Tensor:
    """The angle between rings, then that between neighbours on each northern one; where there are any."""
    found = [like.new_full((int(grid.shape[0] > 1),), math.pi / grid.shape[0])]
    return torch.cat(found + [ring_angles(grid.shape, like.new_ones(1))[:, 0]] * (grid.shape[1] > 1))


def _missing_derivatives(member: Covariance, spectrum: _Spectrum, request: Request) -> Tensor:
    """For each degree, the largest share of a derivative's variance that lies beyond it.

    At the pole, Re (∂₁ + i∂₂)ᵏ sees only the surface, and has the variance ½ Σ aₗ Πⱼ (l(l + 1) − j(j + 1)) / R²ᵏ
    over j < k. Any other derivative of that order weighs the high degrees less.
    """
    radius, weighted = _radius(request), spectrum.variances / 2
    degree = torch.arange(len(weighted), dtype=weighted.dtype, device=weighted.device)
    pole, worst = weighted.new_tensor([[0.0, 0.0, radius]]), torch.zeros_like(weighted)
    for k in range(1, request.derivatives + 1):
        terms = [(-1) ** (j // 2) * math.comb(k, j) * Partial((k - j, j, 0)) for j in range(0, k + 1, 2)]
        whole = member.diagonal(sum(terms[1:], terms[0]).at(pole)) * radius ** (2 * k)
        weighted = weighted * (degree * (degree + 1) - k * (k - 1))
        worst = worst.maximum((whole - weighted.cumsum(0)).abs() / whole.clamp(min=1e-9 * spectrum.scale))
    return worst


def _radius(request: Request) -> float:
    assert request.domain.sphere_radius is not None
    return request.domain.sphere_radius


def _is_isotropic(member: Covariance, request: Request) -> bool:
    """Whether every factor depends only on the angle between the points, and will as its parameters move."""
    for base, maps, _ in factors(member):
        if any(not isinstance(step, tuple) or sorted(step) != [0, 1, 2] for step in maps):
            return False
        radial = isinstance(base, Radial) and base.is_isotropic and base.drift_degree < 0
        if radial or isinstance(base, Zonal):
            continue
        per_axis = any(tensor.shape[-1:] == (3,) for tensor in tensors_of(base))
        if per_axis or not (base.stationary or isinstance(base, Linear)) or not _turns_freely(base, request):
            return False
    return True


def _turns_freely(base: Covariance, request: Request) -> bool:
    """A stationary kernel of unknown form is tried, on pairs in all directions and at all distances."""
    sphere = Sphere(_radius(request), device=request.domain.device)
    x, y = sphere.probes(96, 1), sphere.probes(96, 2)
    angles = math.pi * torch.logspace(-4, 0, len(x), dtype=x.dtype, device=x.device)
    y = angles.cos()[:, None] * x + angles.sin()[:, None] * sphere.project(torch.linalg.cross(x, y))
    wanted = at_angles(base, sphere.radius, angles)
    allowed = budget.REFERENCE * request.tol * wanted.abs().max()
    return bool((base.diagonal(x, y) - wanted).abs().max() <= allowed)
