"""The rounds of `explore`, and its folder on disk."""
