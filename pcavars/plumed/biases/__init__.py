"""The lines of each bias, and their defaults."""
