"""Judging a Model: overlaps, convergence, thermodynamics, plots, the report."""
