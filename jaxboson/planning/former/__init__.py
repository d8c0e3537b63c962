"""The planning that is being replaced."""
