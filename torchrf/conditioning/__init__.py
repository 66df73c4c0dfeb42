"""Conditioning a random function on values, derivatives and integrals."""

from torchrf.conditioning.cross_validation import CrossValidation
from torchrf.conditioning.fit_report import FitReport
from torchrf.conditioning.fitting.estimation import fit
from torchrf.conditioning.observation import Observation
from torchrf.conditioning.posterior import Posterior, condition
from torchrf.conditioning.solvers.solver import SolverReport

__all__ = ["CrossValidation", "FitReport", "Observation", "Posterior", "SolverReport", "condition", "fit"]
