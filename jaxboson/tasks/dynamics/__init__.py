"""Tasks that follow a state through time."""
