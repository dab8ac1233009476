"""Writing PLUMED inputs: the lines of each action and of each bias."""
