"""The types of bias, each with its part of the weight."""
