"""The basis, the kernel, the time grid, RK4, the residuals, and the planner that picks among them."""
