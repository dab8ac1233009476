"""The spaces that a linear variable lives in, and its one evaluation."""
