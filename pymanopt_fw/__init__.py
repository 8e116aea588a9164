"""Constrained optimisation for Pymanopt, by Riemannian Frank-Wolfe."""

from .means import karcher_mean, wasserstein_barycenter
from .means.karcher import karcher_problem
from .means.stacks.chunks import kernel_name
from .means.wasserstein import wasserstein_problem
from .optimizers.augmented_lagrangian import AugmentedLagrangian
from .optimizers.frank_wolfe import FrankWolfe
from .optimizers.unconstrained import LBFGS, BarzilaiBorwein
from .oracles.ball import BallOracle
from .oracles.box import BoxOracle
from .oracles.check import OracleReport, check_oracle
from .oracles.condition import ConditionOracle
from .oracles.conic.oracle import CvxpyOracle
from .oracles.free import RotationOracle
from .oracles.interval.oracle import IntervalOracle
from .oracles.nonnegative import NonNegativeOracle
from .oracles.product import ProductOracle
from .oracles.protocol import (
    LinearOracle,
    SupportsChords,
    SupportsMembership,
    SupportsProjection,
    SupportsStart,
    Vertex,
)
from .oracles.set import ActiveConstraint
from .oracles.spectrahedron.oracle import SpectrahedronOracle
from .problems.procrustes import procrustes_problem
from .solve.result import FrankWolfeResult, IterationState, Status
from .steps.step_rules import (
    Adaptive,
    Diminishing,
    LineSearch,
    PolyakStep,
    Segment,
    ShortStep,
)

__all__ = [
    "LBFGS",
    "ActiveConstraint",
    "Adaptive",
    "AugmentedLagrangian",
    "BallOracle",
    "BarzilaiBorwein",
    "BoxOracle",
    "ConditionOracle",
    "CvxpyOracle",
    "Diminishing",
    "FrankWolfe",
    "FrankWolfeResult",
    "IntervalOracle",
    "IterationState",
    "LineSearch",
    "LinearOracle",
    "NonNegativeOracle",
    "OracleReport",
    "PolyakStep",
    "ProductOracle",
    "RotationOracle",
    "Segment",
    "ShortStep",
    "SpectrahedronOracle",
    "Status",
    "SupportsChords",
    "SupportsMembership",
    "SupportsProjection",
    "SupportsStart",
    "Vertex",
    "check_oracle",
    "karcher_mean",
    "karcher_problem",
    "kernel_name",
    "procrustes_problem",
    "wasserstein_barycenter",
    "wasserstein_problem",
]
