"""Random functions as priors in Pyro models."""

from torchrf.pyro import models
from torchrf.pyro._draws import paths
from torchrf.pyro._site import sample

__all__ = ["models", "paths", "sample"]
