"""Biased runs: frame weights and basins."""
