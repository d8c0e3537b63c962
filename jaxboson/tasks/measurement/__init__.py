"""Dispersive readout."""
