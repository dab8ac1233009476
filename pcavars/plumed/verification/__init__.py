"""Running an input in a real PLUMED kernel."""
