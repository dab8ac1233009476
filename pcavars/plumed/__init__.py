"""Writing PLUMED inputs, and checking them in a kernel."""
