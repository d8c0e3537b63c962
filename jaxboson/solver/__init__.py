"""One solve, on a given basis and grid, with a given treatment of loss."""
