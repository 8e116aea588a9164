"""The Karcher mean and the Wasserstein barycenter: their calls, costs, steps and stacks."""

from .calls import karcher_mean, wasserstein_barycenter

__all__ = ["karcher_mean", "wasserstein_barycenter"]
