"""Reading a run: which biases acted on its table, or wrote its hills."""
