"""Answers to questions: each asks `_passes` for sums, and hands them to `_variance`."""
