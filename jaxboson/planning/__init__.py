"""On the host: the levels, the treatment and the steps that meet a tolerance, and the error report."""
