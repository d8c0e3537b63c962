"""The sources of error in a sum over clusters, for the planner's loop."""
