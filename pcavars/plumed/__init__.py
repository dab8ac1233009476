"""What PLUMED computes, and the files that make it compute a Model."""
