"""A model on a basis, as the tables of a linear equation."""
