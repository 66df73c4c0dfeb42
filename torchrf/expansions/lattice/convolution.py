"""White noise on cells, smoothed. The cells are as the user says, or as fine as `tol` needs."""

import math
from collections.abc import Callable
from typing import Any, Self

from torchrf._core.checks import as_positive, as_real
from torchrf.covariance import Covariance
from torchrf.domains import Grid
from torchrf.expansions.base import Accuracy, Basis, Request
from torchrf.expansions.lattice.embedding import OnLattice, Plan, refine_lattice
from torchrf.expansions.lattice.filters import Filter, has_smoother, make_filter, smoother_reach
from torchrf.expansions.lattice.modes import fast_length
from torchrf.expansions.lattice.spacing import dividing, spaced
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.refinement import refine
from torchrf.io import stored

# A smoother's cells are found by trial. By dimension, each attempt makes them finer by this factor or a little more.
GROWTH = (2.0, 1.5, 1.3)
SMOOTHER_ATTEMPTS = 14


@stored(
    "expansion/convolution",
    objects="_filter",
    numbers="fixed_size shape cell num_coefficients",
    mixed="cell_volumes",
)
class Convolution(OnLattice):
    """f(x) = Σⱼ zⱼ √volume · h(x − cⱼ), over cells that reach past the domain, summed by FFT.

    h is the kernel's convolution root, or the user's smoother. A B-spline continues the sum between the cells'
    centres cⱼ. The first of them is the domain's lower corner, and the cells past the upper end wrap round to
    serve below the lower one. `"auto"` takes this method only for its options and for Lévy noise.

    Options:
        cell: The side of a cell, or one per axis. The error is then stated, not enforced.
        smoother: A stationary kernel, or a function or Module of lags `(n, d) -> (n,)`.
        reach: Tapers a smoother that is no kernel to zero at this lag along each axis.

    Attributes:
        shape: The cells along each axis; `z.unflatten(-1, shape)` is the noise on them.
        cell: Their sides.
    """

    method = "convolution"

    def __init__(self, smoothing: Filter, fixed_size: bool) -> None:
        self._filter, self.fixed_size = smoothing, fixed_size
        self.shape, self.cell = smoothing.torus.shape, smoothing.lattice.spacing
        self.num_coefficients, self.cell_volumes = math.prod(self.shape), smoothing.cell_volume

    @classmethod
    def plan(
        cls, request: Request, *, cell: Any = None, smoother: Any = None, reach: float | None = None
    ) -> tuple[Self, Accuracy]:
        def attempt(lattice: Lattice, tightness: float) -> tuple[Self, Accuracy]:
            smoothing = make_filter(lattice, request, tightness, lambda least: [*map(fast_length, least)])
            return cls(smoothing, cell is not None).measured(request)

        check_smoother(request, smoother, reach)
        if cell is None:
            return refine_cells(request, cls.method, attempt, "cell")
        return attempt(_with_cells(request, cell), 1.0)

    def basis(self, covariance: Covariance) -> Basis:
        return self._filter.basis(covariance)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return self._filter.accuracy(member, request)

    def remarks(self) -> str:
        counts, sides = " x ".join(map(str, self.shape)), " x ".join(f"{side:.3g}" for side in self.cell)
        return f"white noise on {counts} cells of size {sides}, smoothed with {self._filter.name}"


def check_smoother(request: Request, smoother: Any, reach: Any) -> None:
    """Refuse options that contradict each other or the field."""
    if smoother is None and reach is not None:
        raise ValueError("reach tapers a smoother; give smoother= too, or leave it out")
    if smoother is not None and not has_smoother(request):
        raise ValueError("smoother= sets the covariance, so this field cannot take it; use ConvolutionKernel")


def refine_cells(
    request: Request, method: str, attempt: Callable[[Lattice, float], tuple[Plan, Accuracy]], option: str
) -> tuple[Plan, Accuracy]:
    """As `refine_lattice`, for a method whose size the user can fix by an `option`."""
    remedy = f"raise tol or memory_limit, or accept the error by giving {option}="
    if not has_smoother(request):
        return refine_lattice(request, method, attempt, remedy)
    return refine(
        request,
        method,
        lambda number: attempt(_for_smoother(request, number), 0.7**number),
        0,
        lambda number, _: number + 1 if number + 1 < SMOOTHER_ATTEMPTS else None,
        remedy,
        patience=SMOOTHER_ATTEMPTS,
    )


def _with_cells(request: Request, cell: Any) -> Lattice:
    """The lattice of the user's `cell=`: one side, or one per axis."""
    domain, sides = request.domain, as_real(cell, "cell").detach()
    if isinstance(cell, bool) or sides.shape not in ((), (1,), (domain.dim,)):
        raise ValueError(
            f"cell must be the side of a cell, or one for each of {domain.dim} axes; got {cell!r}"
        )
    spacing = [as_positive(side, "cell") for side in sides.expand(domain.dim).tolist()]
    counts = [length / side for length, side in zip(domain.extent, spacing, strict=True)]
    if not domain.periodic:
        return spaced(request, spacing, [math.ceil(count - 1e-6) for count in counts])
    if any(abs(count - round(count)) > 1e-6 * count for count in counts):
        raise ValueError(f"on a periodic Grid, cell must divide the period {domain.extent}; got {cell!r}")
    return dividing(request, [round(count) for count in counts])


def _for_smoother(request: Request, attempt: int) -> Lattice:
    domain = request.domain
    growth = GROWTH[domain.dim - 1] ** attempt
    # Four cells to the lag where the smoother has fallen to a hundredth are the least that can resolve it.
    wanted = [far / 4 for far in smoother_reach(request, 0.01)]
    if not any(domain.extent):
        return spaced(request, [step / growth for step in wanted], [0] * domain.dim)
    if not isinstance(domain, Grid):
        sides = zip(domain.extent, wanted, strict=True)
        return dividing(request, [math.ceil(length / step * growth) for length, step in sides])
    cells = []
    for n, step, wish in zip(domain.shape, domain.spacing, wanted, strict=True):
        factor = max(math.ceil(math.ceil(step / wish) * growth - 1e-9), attempt + 1)
        cells.append(factor * (n if domain.periodic else n - 1))
    return dividing(request, cells)
