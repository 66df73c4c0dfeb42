"""Drawing a posterior's paths."""
