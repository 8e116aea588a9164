"""The interfaces of the releases, commits b1ba7c9, cc93af3 and febe1bc. They may only grow."""

import dataclasses
import inspect
from inspect import Parameter
from operator import attrgetter

import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

import pymanopt_fw as fw

OPTIONS = (
    "max_time=1000, max_iterations=1000, min_gradient_norm=1e-6, min_step_size=1e-10, "
    "max_cost_evaluations=5000, verbosity=2, log_verbosity=0"
)
MEAN = (
    "matrices, *, sample_weight=None, lower=None, upper=None, tol=1e-8, init=None, "
    "full_output=False, verbosity=0"
)
RUN = "self, problem, *, initial_point=None"
ASK = "self, manifold, point, gradient"
OPTIMIZERS = ["FrankWolfe", "LBFGS", "BarzilaiBorwein"]
RULES = ["Adaptive", "Diminishing", "LineSearch", "PolyakStep", "ShortStep"]
ORACLES = ["BallOracle", "IntervalOracle", "RotationOracle", "ProductOracle"]
RESULT = (
    "point cost iterations stopping_criterion time cost_evaluations step_size gradient_norm log "
    "gradient_evaluations"
)
STATE = "iteration point cost gradient_norm gap gap_bound step_size step_kind"

SIGNATURES = {
    # The default of ``geometry`` is left open: ``...`` stands for any.
    "FrankWolfe": "oracle, *, step_size=None, corrective=True, geometry=..., min_gap=None, "
    "callback=None, **options",
    "LBFGS": "*, memory=30, **options",
    "BarzilaiBorwein": OPTIONS,
    **{f"{name}.run": RUN for name in OPTIMIZERS},
    "FrankWolfeResult": "point, cost, iterations, stopping_criterion, time, cost_evaluations=None, "
    "step_size=None, gradient_norm=None, log=None, *, gradient_evaluations, gap, gap_bound, status",
    "IterationState": ", ".join(STATE.split()),
    "Adaptive": "",
    "Diminishing": "",
    "LineSearch": "",
    "PolyakStep": "curvature, strong_convexity, radius, optimal_cost",
    "ShortStep": "curvature",
    **{f"{name}.__call__": "self, segment" for name in RULES},
    "Segment.change": "self, step",
    "BallOracle": "center, radius",
    "IntervalOracle": "lower, upper, *, method='linearized', accuracy=None",
    "RotationOracle": "",
    "ProductOracle": "oracles",
    **{f"{name}.__call__": ASK for name in ORACLES},
    **{f"{name}.linear_vertex": ASK for name in ORACLES},
    **{f"{name}.initial_point": "self, manifold" for name in ORACLES},
    **{f"{name}.violation": "self, manifold, point" for name in ORACLES},
    **{f"{name}.project": "self, manifold, point" for name in ORACLES if name != "ProductOracle"},
    "LinearOracle.__call__": ASK + ", /",
    "SupportsChords.linear_vertex": ASK + ", /",
    "SupportsMembership.violation": "self, manifold, point, /",
    "SupportsProjection.project": "self, manifold, point, /",
    "SupportsStart.initial_point": "self, manifold, /",
    "Vertex": "point, direction=None, gap_bound=None",
    "check_oracle": "oracle, manifold, *, initial_point=None, contains=None, samples=12, seed=0, "
    "verbosity=1",
    "OracleReport": "faults, cases, worst_share, median_share, tested_membership",
    "karcher_mean": MEAN,
    "wasserstein_barycenter": MEAN,
    "karcher_problem": "matrices, *, sample_weight=None",
    "wasserstein_problem": "matrices, *, sample_weight=None",
    "procrustes_problem": "source, target, *, sample_weight=None",
}

NEWER_ORACLES = {
    "BoxOracle": "lower, upper",
    "ConditionOracle": "limit, lower=None, upper=None",
    "NonNegativeOracle": "",
    "SpectrahedronOracle": "lower=None, upper=None, *, trace=None, diagonal=None, entries=None, "
    "linear=None",
}
METHODS = {
    "__call__": ASK,
    "linear_vertex": ASK,
    "initial_point": "self, manifold",
    "violation": "self, manifold, point",
    "project": "self, manifold, point",
}
#: What cc93af3 added or settled.
SECOND_SIGNATURES = {
    **NEWER_ORACLES,
    **{f"{name}.{method}": form for name in NEWER_ORACLES for method, form in METHODS.items()},
    "FrankWolfe": SIGNATURES["FrankWolfe"].replace("...", "None"),
    "FrankWolfe.run": RUN + ", reuse_line_searcher=False",
    "FrankWolfeResult": SIGNATURES["FrankWolfeResult"] + ", hessian_evaluations=0, active=...",
    "IntervalOracle": "lower=None, upper=None, *, method='linearized', accuracy=None",
    "ActiveConstraint": "number, multiplier",
    "karcher_mean": MEAN + ", maxiter=1000",
    "wasserstein_barycenter": MEAN + ", maxiter=1000",
    "kernel_name": "",
}
#: What febe1bc added.
THIRD_SIGNATURES = {
    "AugmentedLagrangian": "*, equalities=None, inequalities=None, oracle=None, **options",
    "CvxpyOracle": "constraints=None, *, penalty=None, solver=None",
    **{f"CvxpyOracle.{method}": form for method, form in METHODS.items()},
    **{
        f"{name}.run": RUN + ", reuse_line_searcher=False"
        for name in [*OPTIMIZERS, "AugmentedLagrangian"]
    },
    "BoxOracle": "lower=None, upper=None",
    "karcher_mean": MEAN + ", maxiter=1000, empty='raise'",
    "wasserstein_barycenter": MEAN + ", maxiter=1000, empty='raise'",
}
RELEASES = [*SIGNATURES.items(), *SECOND_SIGNATURES.items(), *THIRD_SIGNATURES.items()]
MATRICES = [np.diag([1.0, 9.0]), np.array([[2.0, 1.0], [1.0, 2.0]])]


def breaches(released, function):
    """The parameters for which a call that fitted ``released`` may fail, or change its meaning."""
    old = inspect.signature(eval(f"lambda {released}: None")).parameters
    new = inspect.signature(function).parameters
    variadic = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    found = [
        name
        for name, now in new.items()
        if name not in old and now.default is Parameter.empty and now.kind not in variadic
    ]
    for place, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if (
            now is None
            or now.kind != was.kind
            or (was.kind <= Parameter.POSITIONAL_OR_KEYWORD and list(new).index(name) != place)
            or (was.default is ... and now.default is Parameter.empty)
            or was.default not in (Parameter.empty, ..., now.default)
        ):
            found.append(name)
    return found


def missing(names, thing):
    return [name for name in names.split() if not hasattr(thing, name)]


def solve(**settings):
    optimizer = fw.FrankWolfe(fw.IntervalOracle(2, 10), verbosity=0, **settings)
    return optimizer.run(fw.karcher_problem(MATRICES))


def test_the_comparison_allows_additions_and_nothing_else():
    assert not breaches("a, b, *, c=1", lambda a, b=0, new=0, *, newer=0, c=1: None)
    for changed in (
        lambda a, *, c=1: None,
        lambda b, a, *, c=1: None,
        lambda a, *, b, c=1: None,
        lambda a, b, *, c=2: None,
        lambda a, b, *, c: None,
        lambda a, b, new, *, c=1: None,
    ):
        assert breaches("a, b, *, c=1", changed)


def test_names():
    names = {name.split(".")[0] for name, _ in RELEASES}
    assert len(names | {"Status"}) == 37 and names | {"Status"} <= set(fw.__all__)


@pytest.mark.parametrize(("name", "released"), RELEASES)
def test_arguments(name, released):
    assert breaches(released, attrgetter(name)(fw)) == []


def test_geometry():
    assert inspect.signature(fw.FrankWolfe).parameters["geometry"].default in ("geodesic", None)
    for geometry in "geodesic", "euclidean":
        log = solve(geometry=geometry, max_iterations=1).log
        assert log["optimizer_parameters"]["geometry"] == geometry


def test_statuses():
    assert {status.name: status.value for status in fw.Status}.items() >= {
        "CONVERGED": "converged",
        "MAX_ITERATIONS": "max iterations reached",
        "MAX_TIME": "max time reached",
        "MAX_COST_EVALUATIONS": "max cost evals reached",
        "STALLED": "stalled short of the tolerance",
        "NON_FINITE": "stopped by NaN or infinity",
        "CALLBACK": "stopped by the callback",
        "UNBOUNDED": "the cost falls without end",
        "SINGULAR": "the cost falls towards a singular point",
        "INFEASIBLE": "the constraints could not be met",
    }.items()


def test_results():
    means = [
        mean(MATRICES, full_output=True) for mean in (fw.karcher_mean, fw.wasserstein_barycenter)
    ]
    for result in solve(), *means:
        assert isinstance(result, fw.FrankWolfeResult) and result.converged
        assert dataclasses.asdict(result).keys() >= {*RESULT.split(), "gap", "gap_bound", "status"}
        assert missing("hessian_evaluations active", result) == []


def test_active_constraints_by_name():
    problem = fw.karcher_problem([np.diag([1.0, 9.0])])
    for oracle, names in (
        (fw.IntervalOracle(2, 5), "lower upper"),
        (fw.ConditionOracle(2), "limit"),
        (fw.BallOracle(np.eye(2), 1), "radius"),
        (fw.SpectrahedronOracle(0.1, trace=3), "trace"),
        (fw.SpectrahedronOracle(0.1, diagonal=2), "diagonal"),
        (fw.SpectrahedronOracle(0.1, entries=[[np.nan, 1], [1, np.nan]]), "entries"),
        (fw.SpectrahedronOracle(0.1, linear=([np.eye(2)], [3])), "linear"),
    ):
        active = fw.FrankWolfe(oracle, verbosity=0).run(problem).active
        assert set(active) == set(names.split())
        assert all(isinstance(each, fw.ActiveConstraint) for each in active.values())
    assert fw.ActiveConstraint._fields == ("number", "multiplier")
    assert isinstance(fw.kernel_name(), str)


def test_smooth_constraints():
    problem = fw.karcher_problem(MATRICES)
    function = pymanopt.function.autograd(problem.manifold)
    optimizer = fw.AugmentedLagrangian(
        equalities=function(lambda x: x[0, 1]),
        inequalities=(function(lambda x: x[0] - 99), function(lambda x: x[1, 1] - 3)),
        oracle=fw.IntervalOracle(2, 10),
        verbosity=0,
        log_verbosity=1,
    )
    result = optimizer.run(problem, initial_point=5 * np.eye(2))
    assert isinstance(optimizer, Optimizer) and isinstance(result, OptimizerResult)
    assert result.converged and missing(RESULT + " status violation active", result) == []
    assert set(result.active) == {"equalities", "inequalities[1]", "lower"}
    assert set(result.log["iterations"]) >= {"point", "cost", "gradient_norm", "violation"}
    assert "oracle" in result.log["optimizer_parameters"]


def test_constraints_in_cvxpy():
    oracle = fw.CvxpyOracle(lambda x: [x[0, 0] <= 99, x[1, 1] <= 3], penalty=lambda x: x[0, 0])
    result = fw.FrankWolfe(oracle, verbosity=0).run(fw.karcher_problem(MATRICES))
    assert result.converged and set(result.active) == {"constraints[1]"}


def test_what_callbacks_and_step_rules_are_given():
    states, segments = [], []

    def rule(segment):
        assert missing("iteration gap length memory max_step cost change", segment) == []
        segments.append(segment)
        return fw.Adaptive()(segment)

    solve(step_size=rule, callback=states.append, corrective=False, max_iterations=2)
    assert isinstance(segments[0], fw.Segment) and isinstance(states[0], fw.IterationState)
    assert missing(STATE, states[0]) == []
    assert [state.step_kind for state in states[:2]] == ["start", "frank-wolfe"]


def test_step_rules_show_their_settings():
    assert fw.ShortStep(2).curvature == 2
    settings = attrgetter("curvature", "strong_convexity", "radius", "optimal_cost")
    assert settings(fw.PolyakStep(4, 3, 2, 1)) == (4, 3, 2, 1)


@pytest.mark.parametrize(
    "oracle",
    [
        fw.IntervalOracle(1, 2),
        fw.BallOracle(np.eye(2), 1),
        fw.ConditionOracle(1.5, 1, 2),
        fw.SpectrahedronOracle(1, 2, trace=3),
    ],
    ids=repr,
)
def test_oracles_by_position(oracle):
    manifold = SymmetricPositiveDefinite(2)
    protocols = fw.SupportsStart, fw.SupportsMembership, fw.SupportsProjection, fw.SupportsChords
    assert all(isinstance(oracle, protocol) for protocol in (fw.LinearOracle, *protocols))
    assert oracle.violation(manifold, 1.5 * np.eye(2)) is None
    assert oracle.violation(manifold, 3 * np.eye(2))
    vertex = oracle(manifold, oracle.initial_point(manifold), np.eye(2))
    assert isinstance(vertex, fw.Vertex) and missing("point direction gap_bound", vertex) == []
    report = fw.check_oracle(oracle, manifold, samples=2, verbosity=0)
    assert isinstance(report, fw.OracleReport) and report and report.passed
    assert missing("faults cases worst_share median_share tested_membership", report) == []


@pytest.mark.parametrize(
    ("name", "parameters", "columns"),
    [
        (
            "FrankWolfe",
            "oracle step_size corrective geometry min_gap callback",
            "gap gap_bound step_size step_kind",
        ),
        ("LBFGS", "memory", ""),
        ("BarzilaiBorwein", "", ""),
    ],
)
def test_logs_and_pymanopts_options(name, parameters, columns):
    limits = {"max_time": 1000, "max_iterations": 1000}
    if name == "FrankWolfe":
        arguments = [fw.IntervalOracle(2, 10)]
        limits |= {"min_gradient_norm": 0, "min_step_size": 0, "max_cost_evaluations": np.inf}
    else:
        arguments = []
        limits |= {"min_gradient_norm": 1e-6, "min_step_size": 1e-10, "max_cost_evaluations": 5000}
    for given in {}, dict.fromkeys(limits, 7):
        optimizer = getattr(fw, name)(*arguments, verbosity=0, log_verbosity=1, **given)
        result = optimizer.run(fw.karcher_problem(MATRICES), initial_point=3 * np.eye(2))
        assert isinstance(optimizer, Optimizer) and isinstance(result, OptimizerResult)
        assert missing(RESULT, result) == []
        log = result.log
        assert log["optimizer"] == name
        assert log["stopping_criteria"].items() >= (limits | given).items()
        assert set(log["optimizer_parameters"]) >= set(parameters.split())
        assert set(log["iterations"]) >= set(
            f"time iteration point cost gradient_norm {columns}".split()
        )
