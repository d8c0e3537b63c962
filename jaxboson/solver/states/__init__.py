"""The Fock states that are kept, and what operators do to them."""
