"""Holding, streaming and reducing a stack of matrices."""
