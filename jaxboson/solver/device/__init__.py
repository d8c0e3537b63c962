"""The sparse kernel, and how tables are laid out for it."""
