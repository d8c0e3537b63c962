"""One module for each treatment of the residual R. All have `evolve(equation, probe, route)`."""
