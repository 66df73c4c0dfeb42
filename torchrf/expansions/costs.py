"""What operations cost: the one table behind every method's estimate.

The figures are seconds on two cores of a server CPU, fitted to the `methods` benchmarks. They only rank methods and
limit their work, so a factor of two does no harm.
"""

from torchrf.domains import Domain, FiniteDomain

# An estimate is for planning, and drawing this many paths; on a continuous domain, at this many points.
TYPICAL_PATHS = 8
TYPICAL_POINTS = 10_000

# The fixed cost of planning, for each member of a batch: with next to no search, of a lattice, of a table of
# frequencies, of a search among given points, and of one over a continuous domain.
DIRECT_PLAN = 0.002
LATTICE_PLAN = 0.006
FREQUENCY_PLAN = 0.01
POINT_SEARCH = 0.015
DOMAIN_SEARCH = 0.04

# One number: in a matrix product, in a stored matrix times a few vectors, gathered from a table, and drawn and
# passed through an FFT or a running sum.
MULTIPLY_ADD = 5e-11
STORED_ENTRY = 1.5e-9
LOOKUP = 4e-9
COEFFICIENT = 1e-8

# One value: of a Matérn kernel, of the same where the matrix is then worked on, and of a cosine by its bytes.
KERNEL_VALUE = 7e-9
MATRIX_ENTRY = 2.5e-8
COSINE = {4: 2.5e-9, 8: 4.5e-9}

# An entry of a table of Legendre functions, made and used.
LEGENDRE_ENTRY = 2e-9

# The cube of a dense matrix's side.
CHOLESKY = 2e-11
EIGENDECOMPOSITION = 6e-10

# Planning one item: a lattice's node, a path's own frequency, a pair of data whose error is traced through kriging,
# a point that is set against its neighbours, and a pivot or a row of a sparse preconditioner.
LATTICE_NODE = 6e-8
FREQUENCY = 3e-7
TRACED_PAIR = 5e-7
NEIGHBORHOOD = 2e-5
PIVOT = 4e-5

# The sparse Newton basis: the fixed cost of a plan, and of a tile; an entry of a tile's block; a centre that is
# ordered, and one whose columns are measured. By dimension, a centre in all, and one that is put into subdomains.
SPARSE_PLAN, TILE, TILE_ENTRY = 0.1, 1e-4, 1e-8
ORDERED_CENTER, MEASURED_CENTER = 2e-6, 3e-6
SPARSE_CENTER, KRIGED_CENTER = {1: 8e-6, 2: 2.5e-5, 3: 4e-4}, {1: 3e-6, 2: 1e-5, 3: 8e-5}
# How many times longer all that takes on a torus, where each entry is a sum over many images.
WRAPPED_ENTRY = 15

# A value of a posterior's covariance, in values of the prior's: with few data, and more for each datum, which counts
# many times over if the solve is iterative.
POSTERIOR_ENTRY, POSTERIOR_ENTRY_PER_DATUM, ITERATIVE_SOLVE = 1.5, 1 / 200, 1000

# An estimate that keeps a method last in line, so that if nothing else serves, the user hears how near it came.
HOPELESS = 1e6


def typical_points(domain: Domain) -> int:
    """The number of points at which an estimate evaluates paths."""
    return domain.size if isinstance(domain, FiniteDomain) else TYPICAL_POINTS
