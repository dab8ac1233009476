"""Composing a whole input, with the files that it reads."""
