"""The methods for loss, which the code calls treatments. Each is a subclass of `treatment.Treatment`."""
