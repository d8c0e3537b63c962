"""Floquet states, under drives that stay on."""
