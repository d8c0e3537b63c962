"""A single mode, as a Kerr oscillator, a list of levels or a circuit."""
