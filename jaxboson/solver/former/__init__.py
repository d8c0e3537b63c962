"""The solver that is being replaced."""
