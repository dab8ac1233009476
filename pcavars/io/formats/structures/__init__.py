"""Structures and topologies."""
