"""Sums of spherical harmonics on evenly spaced rings of latitude.

The coefficient l² + l + m belongs to Schmidt's harmonic of degree l and order m: λₗₘ(θ) √2 cos mφ for m > 0, the
same with sin |m|φ for m < 0, and Pₗ(cos θ) for m = 0. The squares of one degree add up to 1 everywhere. For each
order, the sum over degrees is a product with a table of λₗₘ, and the sum over orders is then an FFT along each ring.
The tables cover the northern rings only, as λₗₘ is even or odd about the equator with l − m.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrf._core.caching import constant
from torchrf._core.devices import move, precise_device
from torchrf._core.execution import concrete, full_precision
from torchrf._core.memory import large_empty
from torchrf._core.recompute import recomputed
from torchrf.io import stored
from torchrf.special import constants
from torchrf.special.legendre import central_binomials
from torchrf.special.tables import differentiated

# λₘₘ ~ sinᵐ θ underflows where λₗₘ is of order 1 by l = 1,900. Raised by this power of 2, it holds out to 3,600.
_HEADROOM = 900
# Tables are kept up to this many numbers; larger ones are made anew, a block of orders at a time.
_KEPT = 2**26
# The orders of a block. More would waste the corner where l passes the degree, and fewer the recurrence's steps.
_ORDERS = 32
_HOST = torch.device("cpu")


@stored("sphere/transform", numbers="degree rings shift", caches="constants_cache")
class Transform:
    """Harmonics up to `degree` on the colatitudes π(i + ½)/rings, with longitudes counted from `shift`."""

    def __init__(self, degree: int, rings: int, shift: float = 0.0) -> None:
        self.degree, self.rings, self.shift = degree, rings, shift

    @property
    def entries(self) -> int:
        """About how many numbers its tables hold."""
        return (self.degree + 1) ** 2 * (self.rings + 1) // 4

    @property
    def keeps_tables(self) -> bool:
        return self.entries <= _KEPT

    def on(self, shape: tuple[int, ...]) -> "Transform":
        """The same harmonics on a `LonLatGrid` of this shape. It is kept, and so are its tables."""
        return constant(self, ("grid", shape), lambda: Transform(self.degree, shape[0], math.pi / shape[1]))

    @full_precision
    def __call__(self, coefficients: Tensor) -> Tensor:
        """From `(paths, (degree + 1)²)` to the h `(paths, rings, degree + 1)` of f = h₀ + 2 Re Σₘ hₘ exp(imφ)."""
        kind, firsts = (coefficients.dtype, coefficients.device), range(0, self.degree + 1, _ORDERS)
        rows = constant(self, kind[1], lambda: torch.cat([self._rows(first, kind[1]) for first in firsts]))
        zeros = coefficients.new_zeros(1, len(coefficients))
        columns = torch.cat([coefficients.T, zeros]).index_select(0, rows)
        pieces = columns.split([2 * self._count(first) * self._steps(first) for first in firsts])
        blocks = (self._block(piece, first) for piece, first in zip(pieces, firsts, strict=True))
        if differentiated(columns) or not len(coefficients):
            return torch.cat([torch.cat(halves, 1) for halves in blocks], -1)
        # Transposed a block at a time, they stay in the cache.
        shape = len(coefficients), self.rings, self.degree + 1
        spectra = torch.view_as_complex(large_empty(columns, *shape, 2))
        for first, (north, south) in zip(firsts, blocks, strict=True):
            spectra[:, : north.shape[1], first : first + _ORDERS] = north
            spectra[:, north.shape[1] :, first : first + _ORDERS] = south
        return spectra

    def _block(self, columns: Tensor, first: int) -> tuple[Tensor, Tensor]:
        """h on the northern and on the southern rings, for the orders from `first` on."""
        sums = self._sums(columns, first) if self.keeps_tables else recomputed(self._sums, columns, first)
        even, odd = torch.view_as_complex(sums).permute(0, 3, 2, 1)
        return even + odd, (even - odd)[:, : self.rings // 2].flip(1)

    def _sums(self, columns: Tensor, first: int) -> Tensor:
        """The even and odd parts of h, `(2, orders, northern rings, paths, 2)`."""
        key, count, paths = (first, columns.dtype, columns.device), self._count(first), columns.shape[1]
        cosines, sines = columns.reshape(2, 2, count, self._steps(first) // 2, paths)
        phases = constant(self, ("phases", key), lambda: self._phases(*key))
        pairs = torch.view_as_real(torch.complex(cosines, -sines) * torch.view_as_complex(phases))
        return (self._table(first, columns) @ pairs.flatten(-2)).unflatten(-1, (paths, 2))

    def _count(self, first: int) -> int:
        return min(_ORDERS, self.degree + 1 - first)

    def _steps(self, first: int) -> int:
        """How many degrees a block's table spans: an even number."""
        return 2 * ((self.degree - first) // 2 + 1)

    def _rows(self, first: int, device: torch.device) -> Tensor:
        """Where a block's cosines and sines have their coefficients, by parity, order and degree; or a row of zeros."""
        order = torch.arange(first, first + self._count(first), device=device)[:, None]
        degree = order + torch.arange(self._steps(first), device=device).reshape(-1, 2).T[:, None]
        middle, present = degree * (degree + 1), degree <= self.degree
        rows = torch.stack([middle + order, middle - order])
        kept = torch.stack([present, present & (order > 0)])
        return torch.where(kept, rows, (self.degree + 1) ** 2).flatten()

    def _phases(self, first: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        orders = torch.arange(first, first + self._count(first), device=precise_device(device))
        order = orders.double()[:, None, None]
        size, angle = torch.where(order > 0, 2, order + 1).rsqrt(), order * self.shift
        return move(torch.stack([size * angle.cos(), size * angle.sin()], -1), device, dtype)

    def _table(self, first: int, like: Tensor) -> Tensor:
        sizes = first, self._count(first), self._steps(first), self.rings
        if not self.keeps_tables:
            return _legendre_table(*sizes, like.dtype, like.device)
        if not concrete(like):
            # A compiler would unroll the recurrence, and a transform would run it at every call.
            return constants.constant(like, _legendre_table, *sizes)
        key = first, like.dtype, like.device
        return constant(self, key, lambda: _legendre_table(*sizes, like.dtype, like.device))


def _legendre_table(
    first: int,
    count: int,
    steps: int,
    rings: int,
    dtype: torch.dtype = torch.float64,
    device: torch.device = _HOST,
) -> Tensor:
    """λₗₘ by parity, order, northern ring and degree, from the recurrence in l, which is stable upward."""
    place = precise_device(device)
    ring, order, step = (
        torch.arange(*ends, device=place).double()
        for ends in ((0, (rings + 1) // 2), (first, first + count), (0, steps + 1))
    )
    angle, order, step = (ring + 0.5) * (math.pi / rings), order[:, None], step[:, None, None]
    root = (step * (step + 2 * order)).sqrt()
    ahead, behind = ((2 * (order + step[:-1]) + 1) / root[1:]).unbind(), (-root[:-1] / root[1:]).unbind()
    sectoral = central_binomials(first + count, angle)[first:, None].sqrt()
    now = sectoral * (order * angle.sin().log2() + _HEADROOM).exp2()
    before, spare, height = torch.zeros_like(now), torch.empty_like(now), angle.cos()
    table = large_empty(now.new_empty(0, dtype=dtype), steps, count, len(ring))
    for k in range(steps):
        table[k] = torch.mul(now, 2.0**-_HEADROOM, out=spare)
        before, now = now, before.mul_(behind[k]).addcmul_(ahead[k], torch.mul(now, height, out=spare))
    # Denormal numbers slow a product down many times over.
    torch.hardshrink(table, torch.finfo(dtype).tiny ** 0.5, out=table)
    return table.to(device).unflatten(0, (-1, 2)).permute(1, 2, 3, 0)


def folded(spectra: Tensor, count: int) -> Tensor:
    """Spectra `(..., orders)` as `irfft` takes them for `count` longitudes, on which higher orders are aliased."""
    orders = spectra.shape[-1]
    if 2 * (orders - 1) < count:
        return spectra
    halved = torch.cat([spectra[..., :1] / 2, spectra[..., 1:]], -1)
    total = pad(halved, (0, -orders % count)).unflatten(-1, (-1, count)).sum(-2)
    mirrored = torch.view_as_real(total.flip(-1).roll(1, -1))
    return (total + torch.complex(mirrored[..., 0], -mirrored[..., 1]))[..., : count // 2 + 1]
