"""From a biased run to a free energy."""
