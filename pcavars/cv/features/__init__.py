"""Choosing what a model is made of: atoms, torsions, distances and contacts."""
