"""The Model, its file, and what it shares with a Reference."""
