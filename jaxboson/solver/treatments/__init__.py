"""The treatments of loss. Each is a subclass of `base.Treatment`."""

NAMES = ("none", "diagonal", "first-order", "sampled", "low-rank", "full")
"""As users write them, from the roughest to the exact one."""
