"""Tables of numbers: COLVAR, HILLS, grids and spreadsheets."""
