"""Costs with their derivatives, and the stacks of matrices that the means reduce."""
