"""Pictures, one call each. They need matplotlib, which the extra `plot` installs.

Every function draws on `ax`, or on a new figure, and returns the axes. The first coordinate runs to the right
and the second upward.
"""

from torchrf.plot._estimates import posterior, spectrum, variogram
from torchrf.plot._fields import image, landscape, paths, slices
from torchrf.plot._newton import centers, convergence
from torchrf.plot._vectors import arrows, streamlines

__all__ = [
    "arrows",
    "centers",
    "convergence",
    "image",
    "landscape",
    "paths",
    "posterior",
    "slices",
    "spectrum",
    "streamlines",
    "variogram",
]
