"""Evolution in the span of the low eigenstates, where couplings and detunings need not be stepped."""
