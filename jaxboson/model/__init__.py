"""What is simulated: modes, couplings, pulses, general systems and states."""
