"""An interval of positive definite matrices, cut by linear constraints."""
