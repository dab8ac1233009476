"""PLUMED's language: inputs, logs and formulas."""
