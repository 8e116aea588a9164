"""Positive definite matrices with a limit on the condition number."""
