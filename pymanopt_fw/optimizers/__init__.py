"""The Frank-Wolfe loop with its parts, and the unconstrained optimizers that share them."""
