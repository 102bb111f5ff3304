"""Passes over the panel. Each returns sums, and leaves the statistics to `_variance`."""
