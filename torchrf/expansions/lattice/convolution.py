"""White noise on cells, smoothed."""

import math
from typing import Any, Self

from torchrf.covariance import Covariance
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.lattice.cells import check_smoother, refine_cells, with_cells
from torchrf.expansions.lattice.embedding import LatticeExpansion, measured
from torchrf.expansions.lattice.filters import Filter, make_filter
from torchrf.expansions.lattice.modes import fast_length
from torchrf.expansions.lattice.spline import Lattice
from torchrf.io import stored


@stored(
    "expansion/convolution",
    objects="_filter",
    numbers="fixed_size shape cell num_coefficients",
    mixed="cell_volumes",
)
class Convolution(Expansion):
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
    def obstacle(cls, request: Request) -> str | None:
        return LatticeExpansion.obstacle(request)

    @classmethod
    def plan(
        cls, request: Request, *, cell: Any = None, smoother: Any = None, reach: float | None = None
    ) -> tuple[Self, Accuracy]:
        def attempt(lattice: Lattice, tightness: float) -> tuple[Self, Accuracy]:
            smoothing = make_filter(lattice, request, tightness, lambda least: [*map(fast_length, least)])
            return measured(cls(smoothing, cell is not None), request)

        check_smoother(request, smoother, reach)
        if cell is None:
            return refine_cells(request, cls.method, attempt, "cell")
        return attempt(with_cells(request, cell), 1.0)

    def basis(self, covariance: Covariance) -> Basis:
        return self._filter.basis(covariance)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return self._filter.accuracy(member, request)

    def remarks(self) -> str:
        counts, sides = " x ".join(map(str, self.shape)), " x ".join(f"{side:.3g}" for side in self.cell)
        return f"white noise on {counts} cells of size {sides}, smoothed with {self._filter.name}"
