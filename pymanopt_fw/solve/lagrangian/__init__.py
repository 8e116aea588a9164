"""Smooth constraints on any manifold."""
