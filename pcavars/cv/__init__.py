"""Collective variables: what they are made of, how they are learnt, and how good they are."""
