"""What is asked of a model: operators, expectation values, correlations, gates and entropy."""
