"""Feasible sets: the protocol, then one module for each set."""
