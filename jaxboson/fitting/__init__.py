"""Fits a model to measurements: the data, the residuals with their Jacobian, the search, and the statistics."""
