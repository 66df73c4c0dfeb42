"""Stochastic PDEs by kernel collocation: Ye's algorithms A1, A2 and A3."""

from torchrf.spde._collocation import SolutionReport
from torchrf.spde._parabolic import Evolution, parabolic
from torchrf.spde._stationary import Solution, elliptic, interpolate

__all__ = ["Evolution", "Solution", "SolutionReport", "elliptic", "interpolate", "parabolic"]
