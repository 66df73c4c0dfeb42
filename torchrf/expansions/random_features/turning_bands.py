"""Turning bands (Matheron 1973), with a spectral process on each line (Mantoglou and Wilson 1981)."""

from typing import Self

from torchrf._core.checks import as_count
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.random_features.plan import RandomFeatures
from torchrf.io import stored

LINES = 256
FREQUENCIES_PER_LINE = 4


@stored("expansion/turning_bands")
class TurningBands(RandomFeatures):
    """f(x) = L^(−1/2) Σₗ gₗ(uₗ·x), for L random directions uₗ and processes gₗ on the line.

    Each gₗ is a sum of features drawn from the kernel's radial spectrum, so no line is discretised. In two and three
    dimensions the directions are evenly spread.
    """

    method = "turning_bands"

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if request.domain.dim < 2:
            return "needs 2 or more dimensions; use 'fourier' in dimension 1"
        return super().obstacle(request)

    @classmethod
    def plan(
        cls, request: Request, *, lines: int = LINES, frequencies_per_line: int = FREQUENCIES_PER_LINE
    ) -> tuple[Self, Accuracy]:
        """Plan for `lines` lines per term of the kernel."""
        lines, each = as_count(lines, "lines"), as_count(frequencies_per_line, "frequencies_per_line")
        return cls(request, lines * each, lines).measured(request)

    @classmethod
    def cost(cls, request: Request) -> float:
        # A feature costs what it does in "fourier", which is nearer Gaussian and may use more of them on a Grid.
        return 2.1 * cls.features_cost(request, LINES * FREQUENCIES_PER_LINE)
