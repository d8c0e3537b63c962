"""Ordered polynomials of bosonic operators, and their generating functions."""
