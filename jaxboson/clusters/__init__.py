"""Whole chips by linked clusters: a quantity is the sum of the weights of connected sets of modes."""
