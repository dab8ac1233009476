"""Choosing frames by their CVs, and writing them as structures of the whole system."""
