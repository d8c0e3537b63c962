"""The treatments of loss. Each is a subclass of `base.Treatment`."""

NAMES = ("none", "diagonal", "first-order", "sampled", "full")
"""As users write them, from the roughest to the exact one."""
