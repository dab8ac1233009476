"""The recipe that turns rotatable bonds, and takes the combinations of their wells for states."""
