"""The mean over slow noise."""
