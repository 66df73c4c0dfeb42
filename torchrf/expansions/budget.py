"""The error budget: the one place where `tol` is split.

Rounding to the field's dtype comes off first, and what is left is `Request.target`. The shares below are what a
method aims at when it sizes its parts. They steer the first attempt only: every plan is then measured, and it is the
measurement that must come under `target`. So the shares of one method need not add up to 1.
"""

import torch

# An error that was only sampled, over points or over a range of parameters, must leave this much room.
ESTIMATE_MARGIN = 1.1
# How much worse than the worst of some probes a point may be, where no search climbs from them to the peak.
PEAK_MARGIN = 1.2

# Under `ranges=`, where the error passed `tol` between the values that were planned for: of the last plan's target.
BETWEEN_MEMBERS = 0.7

# The rule for neighbours: the variance of a difference of neighbouring nodes is right within 1%, or within this
# many times a looser `tol`. Planning stays a tenth under that.
NEIGHBOR_ERROR, NEIGHBOR_ERROR_PER_TOL, NEIGHBOR_SHARE = 0.01, 10, 0.9
# It covers the differences that the dtype resolves: those with more than this share of the variance.
SMALLEST_INCREMENT = {torch.float32: 1e-10, torch.float64: 1e-12}

# On a periodic Grid, shares of `tol`: what the end of the wrapped sum may cost, and the level at which it ends.
WRAPPING, WRAPPED_TAIL = 0.01, 1e-4

# Lattices. The spline between the nodes errs most where the padding and the cut-off in frequency err least.
SPLINE = 0.65
# The padding and the cut-off, each: where there is no spline, beside one, and of the rule for neighbours.
TRUNCATION_ON_NODES, TRUNCATION_WITH_SPLINE, TRUNCATION_OF_NEIGHBORS = 0.5, 0.25, 0.4
# The quadrature that turns a kernel into a Gaussian mixture, of the truncation's share. It converges exponentially.
QUADRATURE = 1 / 20
# The error of a far finer plan that stands in for a wrapped or blurred kernel, of `tol`.
REFERENCE = 1e-3
# The error in the variance of higher differences of nodes, which show a kernel's roughness.
ROUGHNESS = 0.03
# The level at which the user's smoother is cut off.
SMOOTHER_TAIL = 1 / 8
# Random features, of the lattice that draws their long-range components: its truncation, and its whole error.
LONG_RANGE_TRUNCATION, LONG_RANGE = 0.2, 0.9
# Their table of frequencies: the spectrum beyond its ends, and the lowest ones that a polyharmonic kernel lumps.
SPECTRAL_TAILS, LOWEST_FREQUENCIES = 1e-3, 0.01

# Spherical harmonics. The variance that they leave to the rings of a grid: as a share of the target, since its
# covariance dips to a quarter of it below zero; and of the whole, where `tol` holds on the nodes only.
BESIDE_RINGS, ON_RINGS = 0.8, 0.05
# The least `tol` at which a float32 path may be read from a spline of low degree.
COARSE_SPHERE_SPLINE = 2e-4

# Random walks: the variance that even cells leave out.
WALK_CELLS = 0.9

# Newton bases on a continuous domain: the power function on the candidates, as it is larger between them.
CANDIDATES = 0.75
# The Newton basis from which Karhunen-Loève takes its eigenfunctions, and how far a small one is refined.
EIGENFUNCTION_SPAN, FINEST_SPAN = 0.5, 1e-4
# The pivots that a singular Cholesky factorisation drops.
DROPPED_PIVOTS = 0.5
# A product of one basis for each axis: differences of neighbours take the errors of the other axes too.
OTHER_AXES = 0.1

# Sparse Newton bases. The covariance that one tile may fail to screen, as those of several add up: by dimension
# where the domain's points are all centres, and beside kriging. The variance that kriging may miss: where it is
# offered centres, and anywhere.
SCREENING, SCREENING_WITH_KRIGING = {1: 0.2, 2: 0.2, 3: 0.45}, 0.1
KRIGING, KRIGING_AT_WORST = 0.34, 0.5
# What it misses of an analytic kernel is correlated with distant values, and a few more centres remove most of it.
ANALYTIC_KRIGING = 0.02
# The jitter at their centres. More would make an analytic kernel screen like white noise, which is not at all.
SPARSE_JITTER = 1e-5

# Krylov methods: the iteration's stopping error, and kriging from the inducing points. A small job can afford to
# keep more points, which lets the parameters move before a new plan is needed; between probes the error is larger.
ITERATION = 0.1
INDUCING_POINTS, FEW_INDUCING_POINTS, INDUCING_POINTS_ON_PROBES = 0.85, 0.25, 0.3
# The polynomial that stands in for the iteration under a compiler: of the iteration's share, and what it may lose
# once the parameters have moved.
POLYNOMIAL, POLYNOMIAL_GROWTH = 0.1, 0.5
# The jitter, of the inducing points' share.
JITTER = 0.1

# Posteriors, of the prior paths that kriging corrects. On a Grid the spline at the data takes most of the error.
PRIOR, PRIOR_ON_GRID, SPLINE_AT_DATA = 0.5, 0.1, 0.7
# Where tightening usually ends for a lattice off its nodes; and the aim if the triangle inequality is to do.
PRIOR_BETWEEN_NODES, PRIOR_BY_BOUND = 0.125, 0.2
# The smooth remainder of a polyharmonic prior, of the prior's share.
REMAINDER = 0.2
