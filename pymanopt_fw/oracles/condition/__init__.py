"""A limit on the condition number."""
