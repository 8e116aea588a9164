"""Random sets and costs against Clarabel.

Each is drawn in good units about a known point, the anchor, so its verdict is known beforehand.
The library gets the congruent problem in mixed units.
"""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse
from helpers import adjoint, campaign, gaussian, manifold_of, positive, solve, symmetric

from pymanopt_fw import ConditionOracle, IntervalOracle, SpectrahedronOracle, Status

KINDS = {"roomy": 0.54, "thin": 0.2, "empty": 0.1, "flat": 0.08, "unbounded": 0.08}
FAMILIES = {"spectrahedron": 0.8, "interval": 0.1, "condition": 0.1}


@dataclass
class Draw:
    """All is in good units but ``arguments`` and ``problem()``, whose points are units * X."""

    kind: str
    family: str
    units: np.ndarray
    anchor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray | None
    bounded: bool
    limit: float | None = None
    rows: list = field(default_factory=list)  # of (A, low, high)
    arguments: dict = field(default_factory=dict, repr=False)
    cost_name: str = ""
    data: np.ndarray | None = None
    weights: np.ndarray | float = 1.0

    def oracle(self):
        if self.family == "condition":
            return ConditionOracle(self.limit, **self.arguments)
        kind = IntervalOracle if self.family == "interval" else SpectrahedronOracle
        return kind(**self.arguments)

    def cost(self, x):
        if "squares" in self.cost_name:
            return np.sum(self.weights * np.abs(x - self.data) ** 2)
        barrier = np.sum(np.linalg.slogdet(x)[1]) if self.cost_name == "likelihood" else 0
        return np.vdot(self.data, x).real - barrier

    def gradient(self, x):
        if "squares" in self.cost_name:
            return 2 * self.weights * (x - self.data)
        return self.data - (np.linalg.inv(x) if self.cost_name == "likelihood" else 0)

    def hessian(self, x, v):
        if self.cost_name == "likelihood":
            return np.linalg.inv(x) @ v @ np.linalg.inv(x)
        return 2 * self.weights * v if "squares" in self.cost_name else np.zeros_like(v)

    def problem(self):
        manifold, u = manifold_of(self.data), self.units
        wrap = pymanopt.function.numpy(manifold)
        return pymanopt.Problem(
            manifold,
            wrap(lambda x: self.cost(x / u)),
            euclidean_gradient=wrap(lambda x: self.gradient(x / u) / u),
            euclidean_hessian=wrap(lambda x, v: self.hessian(x / u, v / u) / u),
        )

    def outside(self, x, equalities=True):
        """The worst violation over the copies, relative to the point where that is large."""
        worst = [-np.linalg.eigvalsh(x - self.lower).min()]
        if self.upper is not None:
            worst.append(np.linalg.eigvalsh(x - self.upper).max())
        if self.limit:
            values = np.linalg.eigvalsh(x)
            worst.append(np.max(values[..., -1] / self.limit - values[..., 0]))
        for a, low, high in self.rows:
            if equalities or low < high:
                worst += [np.max(low - dot(a, x)), np.max(dot(a, x) - high)]
        return max(worst) / max(1, np.abs(x).max())


def dot(a, x):
    return np.sum(a.conj() * x, axis=(-2, -1)).real


def pick(rng, shares):
    return str(rng.choice(list(shares), p=list(shares.values())))


def entry_rows(n, i, j, complex_):
    """The rows that read the real part of an entry, and its imaginary part if it has one."""
    unit = np.outer(np.eye(n)[i], np.eye(n)[j])
    return [symmetric(unit * part) for part in ([1, 1j] if complex_ and i != j else [1])]


def moves(case):
    """A basis of the Hermitian matrices that keep the equalities."""
    n, complex_ = len(case.anchor), np.iscomplexobj(case.anchor)
    pairs = zip(*np.triu_indices(n), strict=True)
    basis = np.array([a for i, j in pairs for a in entry_rows(n, i, j, complex_)])
    fixed = [dot(a, basis) for a, low, high in case.rows if low == high]
    return np.tensordot(scipy.linalg.null_space(fixed, 1e-11).T, basis, 1) if fixed else basis


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = pick(rng, KINDS)
    # A single point tests nothing, and a flat set whose limit rounds to 1e-17 is a tiny roomy one.
    while not len(moves(case := draw_set(rng, kind))) or (kind == "flat" and is_tiny(case)):
        pass
    return case


def is_tiny(case):
    return not case.lower.any() and all(low <= 0 < high for _, low, high in case.rows)


def draw_set(rng, kind):
    n, complex_, family = rng.integers(2, 8), rng.random() < 0.4, pick(rng, FAMILIES)
    tight, endless = kind in ("thin", "empty", "flat"), kind == "unbounded"
    if kind == "flat" or (tight and family == "condition"):
        family = "spectrahedron"
    mixed = family != "condition" and rng.random() < 0.6
    channels = 10 ** (mixed * rng.uniform(-3, 3, n) + rng.uniform(-12, 6) / 2)
    units, identity = np.outer(channels, channels), np.eye(n)

    # A tight set has little room, none or less than none. ``how`` says what takes it away.
    room = {"thin": 10 ** rng.uniform(-7, -3), "flat": 0, "empty": -0.2}.get(kind)
    ways = ["row", "two rows", "ceiling"] + ["block"] * int(n > 2)
    ways += ["bounds", "slab"] * (kind != "flat")
    how = None if not tight else "bounds" if family == "interval" else rng.choice(ways)
    v = gaussian(rng, n, complex_) * (np.arange(n) < (2 if how == "block" else n))
    along = symmetric(np.outer(v, v.conj())) / np.vdot(v, v).real

    def slack(squeezed):
        s, across = 2 * positive(rng, n, 5, complex_), identity - along
        return symmetric(across @ s @ across) + room * along if squeezed else s

    forms = ["none", "number"] + ["matrix"] * (family != "condition")
    floor, ceiling = rng.choice(forms), "none" if endless else rng.choice(forms)
    if how in ("bounds", "ceiling"):
        floor, ceiling = ("matrix" if how == "bounds" else floor), "matrix"
    lower = positive(rng, n, 5, complex_) if floor == "matrix" else rng.uniform(0.01, 1) * identity
    lower = lower * (floor != "none") + (kind == "empty" and how == "bounds") * identity
    anchor = lower + slack(how in ("row", "two rows", "block", "bounds"))
    upper = None
    if ceiling == "matrix":
        upper = anchor + slack(how in ("bounds", "ceiling"))
    elif ceiling == "number":
        upper = (np.linalg.eigvalsh(anchor)[-1] + rng.uniform(0.1, 1)) * identity
    case = Draw(kind, family, units, anchor, lower, upper, bounded=upper is not None)
    for name, form, bound in ("lower", floor, lower), ("upper", ceiling, upper):
        if form != "none":
            number = form == "number" and not mixed
            case.arguments[name] = (units * bound)[0, 0] if number else units * bound

    # An unbounded set holds the anchor plus any multiple of ``ray``, zero in ``held`` channels.
    held = np.arange(n) < (rng.integers(n) if endless else n)
    ray = identity
    if family == "condition":
        case.limit = np.linalg.cond(anchor) * rng.uniform(1.1, 5)
    elif endless:
        factor = gaussian(rng, (n, rng.integers(1, n + 1)), complex_) * ~held[:, None]
        ray = symmetric(factor @ adjoint(factor))
    ray = ray / np.linalg.norm(ray)

    def row():
        a = gaussian(rng, (n, n), complex_)
        style = rng.choice(["dense", "sparse", "rank one"])
        if style == "sparse":
            a = a * (rng.permutation(n * n) < rng.integers(1, 4)).reshape(n, n)
        a = symmetric(np.outer(a[0], a[0].conj()) if style == "rank one" else a)
        a = a - endless * dot(ray, a) * ray
        return a / np.linalg.norm(a) if np.linalg.norm(a) > 1e-3 else row()

    def about(a, below, above):
        return a, dot(a, anchor) - below, dot(a, anchor) + above

    if family == "spectrahedron":
        linear = [about(row(), 0, 0) for _ in range(rng.integers(n + 1) * (rng.random() < 0.5))]
        for _ in range(rng.choice([0, rng.integers(1, 6), n * n + n], p=[0.4, 0.45, 0.15])):
            sides = rng.uniform(0.02, 0.5, 2) + rng.choice([[0, 0], [0, np.inf], [np.inf, 0]])
            linear.append(about(row(), *sides))
        if how in ("row", "ceiling"):
            sides = abs(room) / 2, rng.choice([0.5, np.inf])
            linear.append(about(along, *(sides if how == "ceiling" else sides[::-1])))
        elif how == "two rows":  # only their sum is tight
            for a in along + (other := row()), -other:
                linear.append(about(a, np.inf, abs(room) / 4))
        elif how == "slab":
            linear += [about(a := row(), np.inf, room), about(-2 * a, np.inf, room)]
        if rng.random() < 0.3:
            sides = [(0, 0), (np.inf, 0.3), (0.3, 0.3), (0.3, np.inf)][
                3 if endless else rng.integers(4)
            ]
            trace = about(identity, *sides)
            case.bounded |= sides[1] < np.inf
            if mixed:
                linear.append(trace)
            else:
                case.rows.append(trace)
                ends = tuple(end * units[0, 0] if np.isfinite(end) else None for end in trace[1:])
                case.arguments["trace"] = ends if sides[0] else ends[0]
        fix_entries(rng, case, held, how == "block")
        if (rows := case.rows + linear) and rng.random() < 0.3:
            a, low, high = rows[rng.integers(len(rows))]
            linear.append((-3 * a, -3 * high, -3 * low))
            if equal := [a for a, low, high in rows if low == high]:
                linear.append(about(sum(rng.uniform(0.5, 1) * a for a in equal), 0, 0))
        if linear:
            case.rows += linear
            case.arguments["linear"] = as_argument(rng, linear, units)
    draw_cost(rng, case, ray)
    return case


def fix_entries(rng, case, held, block):
    n, known = len(held), case.units * case.anchor
    diagonal = held & (rng.random(n) < rng.choice([0, 0.5, 1], p=[0.65, 0.1, 0.25]))
    entries = np.triu(held[:, None] & (rng.random((n, n)) < rng.choice([0, 0, 0.3])))
    entries[:2, :2] |= block
    if diagonal.any():
        case.arguments["diagonal"] = np.where(diagonal, np.diag(known).real, np.nan)
    if entries.any():
        case.arguments["entries"] = np.where(entries, known, np.nan)
    case.bounded |= diagonal.all()
    for i, j in np.argwhere(np.triu(entries) | np.diag(diagonal)):
        for a in entry_rows(n, i, j, np.iscomplexobj(known)):
            case.rows.append((a, dot(a, case.anchor), dot(a, case.anchor)))


def as_argument(rng, rows, units):
    a, low, high = map(np.array, zip(*[rows[i] for i in rng.permutation(len(rows))], strict=True))
    a, form = a / units, rng.choice(["dense", "sequence", "array"], p=[0.5, 0.25, 0.25])
    if form == "sequence":
        a = [scipy.sparse.csr_array(each) for each in a]
    elif form == "array":
        a = scipy.sparse.csr_array(a.reshape(len(a), -1))
    return (a, high) if np.all(low == high) else (a, low, high)


def draw_cost(rng, case, ray):
    n, complex_, endless = len(ray), np.iscomplexobj(case.anchor), case.kind == "unbounded"
    names = ["linear", "likelihood"] + ["squares", "weighted squares"] * (not endless)
    name = case.cost_name = str(rng.choice(names))

    def data():
        noise = symmetric(gaussian(rng, (n, n), complex_))
        if endless:
            return noise - (dot(ray, noise) + rng.uniform(0.2, 1)) * ray
        if "squares" in name:  # mostly indefinite, so that the answer is often singular
            return case.anchor + noise
        if name == "linear" and case.bounded:
            return noise
        return 3 * positive(rng, n, 30, complex_)  # definite, so the cost rises along every ray

    copies = rng.choice([1, 2, 3], p=[0.85, 0.1, 0.05])
    case.data = np.array([data() for _ in range(copies)]) if copies > 1 else data()
    if name == "weighted squares":
        case.weights = 10 ** symmetric(rng.uniform(-2, 2, (n, n)))


def real_form(a):
    return np.block([[a.real, -a.imag], [a.imag, a.real]]) if np.iscomplexobj(a) else a


def by_clarabel(case, data):
    """One copy's answer, and whether Clarabel vouches for it.

    The unknowns keep the equalities, and each slack is 1 at the anchor, so no set looks thin.
    """
    basis, anchor = moves(case), case.anchor
    slacks = [(anchor - case.lower, basis)]
    slacks += [] if case.upper is None else [(case.upper - anchor, -basis)]

    def whitened(slack, slopes):
        inverse = np.linalg.inv(np.linalg.cholesky(slack))
        return real_form(inverse @ slopes @ adjoint(inverse)).reshape(len(basis), -1).T

    cones, lines = [whitened(*each) for each in slacks], np.zeros((0, len(basis)))
    for a, low, high in case.rows:
        for end in {low, high} - {-np.inf, np.inf} if low < high else ():
            lines = np.vstack([lines, dot(a, basis) / (end - dot(a, anchor))])
    scaling = np.linalg.inv(np.linalg.qr(np.vstack([*cones, lines]), mode="r"))
    z, size = cp.Variable(len(basis)), len(real_form(anchor))

    def matrix(slopes, start):
        return start + cp.reshape((slopes @ scaling) @ z, (size, size), "C")

    constraints = [matrix(cone, np.eye(size)) >> 0 for cone in cones]
    constraints += [(lines @ scaling) @ z <= 1] if len(lines) else []
    if case.limit:
        x = matrix(real_form(basis).reshape(len(basis), -1).T, real_form(anchor))
        least = cp.Variable() * np.eye(size)
        constraints += [x >> least, x << case.limit * least]
    steps = np.tensordot(scaling.T, basis, 1)
    if "squares" in case.cost_name:
        curvature = dot(case.weights * steps[:, None], steps)
        slope = 2 * dot(case.weights * (anchor - data), steps)
        cost = cp.quad_form(z, symmetric(curvature), assume_PSD=True) + slope @ z
    else:
        cost = dot(data, steps) @ z
    if case.cost_name == "likelihood":
        cost -= cp.log_det(matrix(whitened(anchor, basis), np.eye(size))) * len(anchor) / size
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    except cp.SolverError:
        return anchor, False
    for share in [] if z.value is None else [0, *np.geomspace(1e-11, 0.1, 21)]:
        point = anchor + (1 - share) * np.tensordot(z.value, steps, 1)
        if case.outside(point, equalities=False) < 0:
            return point, problem.status == cp.OPTIMAL and share <= 1e-7
    return anchor, False


def reference(case):
    """The cost of a feasible point, so never below the optimum, and whether it is accurate."""
    copies = case.data.reshape(-1, *case.anchor.shape)
    points, accurate = zip(*[by_clarabel(case, data) for data in copies], strict=True)
    return case.cost(np.reshape(points, case.data.shape)), all(accurate)


@pytest.mark.campaign
@pytest.mark.parametrize("seed", sorted({208, 623, 843, 1332, *campaign(40, 2000)}))
def test_a_random_set_agrees_with_clarabel(seed):
    case = draw(seed)
    is_singular = case.kind == "flat" and np.linalg.eigvalsh(case.anchor)[0] < 1e-12
    if case.kind == "empty" or (is_singular and case.cost_name == "likelihood"):
        with pytest.raises(ValueError, match="empty|only singular|diagonal must be a positive"):
            solve(case.problem(), case.oracle(), max_time=20)
        return
    result = solve(case.problem(), case.oracle(), log_verbosity=1, max_time=20)
    log = result.log["iterations"]
    points = [point / case.units for point in [*log["point"], result.point]]
    assert max(map(case.outside, points)) <= 1e-9
    if case.kind == "unbounded":
        # Along a thin ray, log det holds steps short as a barrier would, and no verdict may come.
        is_undecided = result.status is Status.MAX_ITERATIONS and case.cost_name == "likelihood"
        assert result.status is Status.UNBOUNDED or is_undecided, str(result)
        return
    if case.kind == "flat":  # Clarabel needs an inside. test_flat_sets.py reduces sets by hand.
        at_anchor = case.cost(case.anchor + 0 * case.data)
        assert result.converged and result.cost <= at_anchor + 1e-7 * max(1, abs(at_anchor))
        return
    optimum, accurate = reference(case)
    scale = max(1, abs(optimum))
    assert result.converged, str(result)
    assert result.cost == pytest.approx(case.cost(points[-1]), abs=1e-7 * scale)
    assert result.cost <= optimum + 1e-6 * scale
    assert result.cost >= optimum - 1e-6 * scale or not accurate
    if case.bounded:
        for point, bound in zip(points, [*log["gap_bound"], result.gap_bound], strict=True):
            assert case.cost(point) - optimum <= bound + 1e-8 * scale


@pytest.mark.parametrize("seed", [106, 501, 919, 1920])
def test_slow_divergence_is_reported_long_before_overflow(seed):
    case = draw(seed)
    assert solve(case.problem(), case.oracle(), max_iterations=200).status is Status.UNBOUNDED
