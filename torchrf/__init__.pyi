from torchrf import botorch as botorch
from torchrf import diagnostics as diagnostics
from torchrf import plot as plot
from torchrf import pyro as pyro
from torchrf._public import *  # noqa: F403

__version__: str
