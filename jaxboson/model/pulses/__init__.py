"""Pulses, their sequences, and the lines that carry them."""
