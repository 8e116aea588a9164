"""A user's problem, counted and checked; and Procrustes' problem."""
