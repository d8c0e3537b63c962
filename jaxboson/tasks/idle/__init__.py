"""The eigenstates and energies of a network with no pulse on."""
