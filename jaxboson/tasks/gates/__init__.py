"""Fidelities and channels, of one gate or of a layer."""
