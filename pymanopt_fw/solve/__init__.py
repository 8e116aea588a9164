"""A run: its start, its loop, its test, its audit and its result."""
