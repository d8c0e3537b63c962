"""Steady states, by linear solves."""
