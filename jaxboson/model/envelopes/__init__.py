"""Functions of time, built in or the user's own, as tables that the solver can play."""
