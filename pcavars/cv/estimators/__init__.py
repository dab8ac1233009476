"""The methods that make a Model."""
