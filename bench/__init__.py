"""Benchmarks and statistical studies. Run them from the project's root."""
