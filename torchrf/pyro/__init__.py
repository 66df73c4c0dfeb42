"""Random functions as priors in Pyro models, and inference that suits them."""

from torchrf.pyro import models
from torchrf.pyro._draws import paths
from torchrf.pyro._laplace import LaplaceGuide
from torchrf.pyro._mcmc import BatchedMCMC
from torchrf.pyro._site import sample
from torchrf.pyro._slice import EllipticalSlice

__all__ = ["BatchedMCMC", "EllipticalSlice", "LaplaceGuide", "models", "paths", "sample"]
