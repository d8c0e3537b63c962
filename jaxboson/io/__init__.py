"""Experiment files, saved results, IBM devices and QuTiP."""
