"""Running a PLUMED input: in OpenMM, or by the user's own command."""
