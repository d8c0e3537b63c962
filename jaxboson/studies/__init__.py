"""Many runs of one task: sweeps and pulse optimisation."""
