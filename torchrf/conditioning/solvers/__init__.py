"""The linear systems of kriging."""
