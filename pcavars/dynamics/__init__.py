"""Simulating: one run, and the rounds of an exploration."""
