"""Waits, which are the pieces of time whose generator is constant, and the ways to apply its exponential."""
