"""The frames of a trajectory as a collective variable needs them."""
