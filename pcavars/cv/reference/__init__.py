"""PCAVARS files: what they mean to each PLUMED version, checking them and repairing them."""
