"""Operators in the Heisenberg picture."""
