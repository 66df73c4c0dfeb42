"""A sum of spherical harmonics at scattered points, by the double Fourier sphere (Merilees, 1973).

Continued over the poles, a function of degree L is a trigonometric polynomial of that degree in both colatitude and
longitude: its even orders are cosine series in θ, and its odd ones sine series. At a few points that is summed as it
stands. At many, it is laid on a fine lattice and read from a B-spline, as in a non-uniform FFT. The two angles have
no derivatives at the poles, so where those are taken, a polynomial in x and y stands in on a small cap around each.
"""

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import full_precision
from torchrf._core.memory import chunks
from torchrf.expansions.lattice.spline import Lattice
from torchrf.linalg.fourier import hermitian
from torchrf.operators import Functionals
from torchrf.special.tables import differentiated

# Both the sum at one point and the lattice cost the square of the degree, so they break even at a fixed count.
FEW_POINTS = 2048
# A spline's degree p, and its nodes n for each shortest wavelength, of which it misses 2 (n − 1)^(−p − 1). Those
# wavelengths hold about √tol of a path, so its error is some 1e-5, and 4e-8 for the last.
# Large lattices take the second, for its fewer nodes.
_CUBIC, _QUINTIC, _PRECISE, _LARGEST_CUBIC = (3, 9.0), (5, 4.5), (9, 5.0), 400
# A cap spans half a radian of the shortest wave. Chebyshev's nodes then miss 2 · 4⁻¹⁰/10! = 5e-13 of it.
_CAP, _CAP_NODES = 0.5, 10
# The points whose derivatives are taken at once.
_DIFFERENTIATED = 2**15

Series = tuple[Tensor, Tensor]
OfAngles = Callable[[Tensor, Tensor], Tensor]


@full_precision
def double_fourier(spectra: Tensor) -> Series:
    """From a `Transform` on degree + 1 rings, the even and odd orders' series in θ: `(paths, k, 2 · orders)` each."""
    count, parts = spectra.shape[1], torch.view_as_real(spectra)
    k = torch.arange(count, dtype=precise_dtype(parts.device), device=parts.device)
    phases, weights = k[:, None] * (k + 0.5) * (math.pi / count), (1 + (k > 0)).to(k)[:, None] / count
    even, odd = (
        (weights * wave).to(parts.dtype) @ parts[:, :, parity::2].flatten(2)
        for parity, wave in enumerate((phases.cos(), phases.sin()))
    )
    return even, odd


@full_precision
def evaluate(series: Series, at: Functionals, precise: bool) -> Tensor:
    """The functions, taken as constant along rays, under functionals: `(paths, n)`."""
    paths, size = series[0].shape[:2]
    if sum(stencil.size for stencil in at.stencils) * len(at) <= FEW_POINTS or not paths:
        return _apply(series, lambda down, east: _summed(series, down, east), at)
    precise = precise or series[0].dtype == torch.float64
    degree, nodes = _PRECISE if precise else _CUBIC if size <= _LARGEST_CUBIC else _QUINTIC
    half, pieces = next_fast_len(math.ceil(nodes * max(size, 32) / 2), real=True), []
    spacing, shape = [math.pi / half] * 2, [half + 1, 2 * half]
    lattice = Lattice([0, -math.pi], spacing, shape, degree, False, at.points.device)
    # The angles themselves are rounded relative to the lattice's side.
    lattice.rounding = math.inf
    for rows in chunks(paths, half**2 // 16, at.points.device):
        some = series[0][rows], series[1][rows]
        pieces.append(_apply(some, _spline(some, lattice), at))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _apply(series: Series, of_angles: OfAngles, at: Functionals) -> Tensor:
    def function(x: Tensor) -> Tensor:
        if differentiated(x):
            return _with_caps(series, of_angles, x.to(precise_dtype(x.device)))
        x = x.to(torch.promote_types(x.dtype, series[0].dtype))
        return torch.cat([of_angles(*angles_of(x[rows])) for rows in chunks(len(x), 8, x.device)], -1)

    if not at.order or len(at) <= _DIFFERENTIATED:
        return at.apply_to(function)
    starts = range(0, len(at), _DIFFERENTIATED)
    return torch.cat([at[start : start + _DIFFERENTIATED].apply_to(function) for start in starts], -1)


def angles_of(x: Tensor) -> tuple[Tensor, Tensor]:
    """The colatitudes, and the longitudes from −π to π."""
    east, north, up = x.T.contiguous()
    return torch.atan2(torch.addcmul(east * east, north, north).sqrt(), up), torch.atan2(north, east)


def _on_rings(series: Series, down: Tensor, divisors: Tensor | float = 1.0) -> list[Tensor]:
    """The even and the odd orders at these colatitudes, `(paths, n, orders, 2)`, with each term in θ divided."""
    phases = down[:, None] * torch.arange(series[0].shape[1], dtype=down.dtype, device=down.device)
    return [
        ((wave / divisors).to(part.dtype) @ part).unflatten(-1, (part.shape[-1] // 2, 2))
        for wave, part in zip((phases.cos(), phases.sin()), series, strict=True)
    ]


def _summed(series: Series, down: Tensor, east: Tensor) -> Tensor:
    (paths, size, _), dtype, pieces = series[0].shape, precise_dtype(down.device), []
    order = torch.arange(size, dtype=dtype, device=down.device)
    # However many the paths, enough points are taken at once to keep the products efficient.
    for rows in chunks(len(down), min(paths * size, 2**13), down.device):
        phases = east[rows, None].to(dtype) * order
        waves = torch.stack([phases.cos(), -phases.sin()], -1) * (1 + (order > 0))[:, None]
        even, odd = _on_rings(series, down[rows].to(dtype))
        waves = waves.to(even.dtype)
        pieces.append((even * waves[:, ::2]).sum((-2, -1)) + (odd * waves[:, 1::2]).sum((-2, -1)))
    return torch.cat(pieces, -1)


def _spline(series: Series, lattice: Lattice) -> OfAngles:
    size, margin, (rings, count), step = series[0].shape[1], lattice.margin, lattice.shape, lattice.spacing[0]
    k = torch.arange(size, dtype=lattice.pieces.dtype, device=lattice.pieces.device)
    symbol = lattice.symbol(k * step)
    down = torch.arange(-margin, rings + margin, dtype=k.dtype, device=k.device) * step
    even, odd = _on_rings(series, down, symbol)
    # The lattice starts at −π, which turns the sign of the odd orders.
    parts = torch.stack([even, pad(-odd, (0, 0, 0, size % 2))], -2).flatten(-3, -2)[..., :size, :]
    spectra = torch.view_as_complex(parts / symbol.to(parts.dtype)[:, None])
    nodes = torch.fft.irfft(hermitian(spectra, count), count, norm="forward")
    table = torch.cat([nodes[..., -margin:], nodes, nodes[..., :margin]], -1)
    return lambda down, east: lattice.evaluate(table, torch.stack([down, east]).T, (0, 0))


def _with_caps(series: Series, of_angles: OfAngles, x: Tensor) -> Tensor:
    width, unit = _CAP / max(series[0].shape[1], 10), x / x.norm(dim=1, keepdim=True)
    inside = (unit[:, :2].abs() < width).all(1)
    elsewhere = of_angles(*angles_of(torch.where(inside[:, None], 1.0, x)))
    k = torch.arange(_CAP_NODES, dtype=x.dtype, device=x.device)
    turns = (k + 0.5) * (math.pi / _CAP_NODES)
    flat = torch.cartesian_prod(*[width * turns.cos()] * 2)
    up = (1 - flat.square().sum(1, keepdim=True)).sqrt()
    nodes = _summed(series, *angles_of(torch.cat([torch.cat([flat, side], 1) for side in (up, -up)])))
    place = torch.where(inside, unit[:, :2].T / width, 0.0)
    chebyshev = [torch.ones_like(place), place]
    while len(chebyshev) < _CAP_NODES:
        chebyshev.append(2 * place * chebyshev[-1] - chebyshev[-2])
    from_nodes = (k[:, None] * turns).cos() * (1 + (k > 0))[:, None] / _CAP_NODES
    first, second = torch.stack(chebyshev, -1) @ from_nodes
    weights = (first[:, :, None] * second[:, None]).flatten(1).to(nodes.dtype)
    north, south = (nodes.unflatten(-1, (2, _CAP_NODES**2)) @ weights.T).unbind(1)
    return torch.where(inside, torch.where(unit[:, 2] > 0, north, south), elsewhere)
