"""Pure functions of arrays: the basis, lowering, the core and the residuals."""
