"""Atoms, bonds and masses, and finding the same atoms in another file."""
