"""Frames, atoms and tables: reading them, and working through them in chunks."""
