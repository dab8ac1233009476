"""Choosing what a model is made of: atoms, or features such as torsions, distances and contacts."""
