"""Which states are kept, and the error of leaving out the rest."""
