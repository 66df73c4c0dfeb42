"""The format's name and version, and the bounds that keep a small file from asking for much work."""

FORMAT = "torchrf"
VERSION = 2

# Levels of nodes inside one another. A posterior's path has about 20.
MAX_DEPTH = 200
# A range costs nothing to store, but as much as a list to walk.
MAX_RANGE = 10**6
# What is shared counts once for each way to reach it, as that is what a walk over the object costs.
FREE_VISITS = 4 * 10**6
VISITS_PER_NODE = 10**4
# The bytes by which all views together may exceed their storages, as `expand` makes them do.
FREE_EXPANSION = 2**27
# `torch.save` does not compress, but an archive may have been packed again.
MAX_COMPRESSION = 20
