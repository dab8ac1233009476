"""Biased runs: frame weights, basins and free energies."""
