"""Constants in PLUMED's units: nm, ps, kJ/mol, u."""

ANGSTROM = 0.1  # nm
BOLTZMANN = 0.00831446261815324  # kJ/mol/K
HBAR = 0.06350779923502961  # kJ/mol ps
LIGHT_SPEED = 0.0299792458  # cm/ps, for wavenumbers
LENGTH_UNITS = {"nm": 1.0, "A": ANGSTROM}
# In kJ/mol, by PLUMED's names.
ENERGY_UNITS = {"kj/mol": 1.0, "kcal/mol": 4.184, "j/mol": 0.001, "eV": 96.48530749925792, "Ha": 2625.499638}
