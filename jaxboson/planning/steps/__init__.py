"""The grid in time, and the error of its steps."""
