"""Evolution in time: RK4 steps on a grid, and propagators across waits."""
