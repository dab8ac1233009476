"""From weighted frames or hills to surfaces, states, errors and a verdict."""
