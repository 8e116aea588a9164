"""Any convex set that CVXPY can state."""
