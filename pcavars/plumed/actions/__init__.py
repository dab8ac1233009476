"""The lines that compute a variable, by each of the actions that can."""
