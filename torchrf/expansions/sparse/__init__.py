"""The sparse Newton basis: its centres, the pattern of its factor, and paths between the centres."""
