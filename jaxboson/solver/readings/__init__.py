"""What is read from the evolving state."""
