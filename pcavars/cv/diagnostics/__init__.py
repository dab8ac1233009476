"""Judging a Model: overlaps, convergence and thermodynamics."""
