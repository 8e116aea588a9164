"""A set that is described to the interior method only by limits and an equality."""

import numpy as np
import pytest
from helpers import by_hand, gaussian, onto_simplex, solve
from pymanopt.manifolds import Euclidean

from pymanopt_fw.interior.vectors import BoxBlock
from pymanopt_fw.oracles.adapter import OwnOracle
from pymanopt_fw.oracles.set import EUCLIDEAN, Answer, Cones, Projection, Set

N = 20


class Simplex(Set):
    geometries = (EUCLIDEAN,)

    def vertex(self, frame, gradient, geometry):
        end = np.eye(N)[gradient.argmin()]
        return Answer.of(frame, gradient, end, end - frame.point, gradient @ (frame.point - end))

    def start(self):
        return np.full(N, 1 / N)

    def violation(self, point):
        return None if point.min() >= 0 and abs(point.sum() - 1) < 1e-12 else "it is outside"


@pytest.mark.parametrize("projection", [Projection(onto_simplex), None], ids=["projected", "not"])
@pytest.mark.parametrize("equalities", [np.ones((1, N)), None], ids=["right", "faulty"])
def test_newton_steps_stay_in_the_set_whatever_its_block_says(equalities, projection, rng):
    class Oracle(OwnOracle):
        def _set(self, manifold):
            own = Simplex(manifold)
            own.projection = projection
            own.cones = Cones(
                lambda frame: BoxBlock(frame, np.zeros(N), np.full(N, np.inf), equalities),
                lambda frame: frame.difference(own.start()),
            )
            return own

    root = np.geomspace(1, 1e-3, N)[:, None] * np.linalg.qr(gaussian(rng, (N, N))).Q
    answer = np.append(np.zeros(4), rng.dirichlet(np.ones(N - 4)))
    hessian, push = root.T @ root, 1 + 1e-3 * (answer == 0)
    problem = by_hand(
        Euclidean(N),
        lambda x: (x - answer) @ hessian @ (x - answer) + push @ x,
        lambda x: 2 * hessian @ (x - answer) + push,
    )
    result = solve(problem, Oracle(), log_verbosity=1, max_iterations=150)
    log = result.log["iterations"]
    assert np.sum(log["point"], axis=1) == pytest.approx(1, abs=1e-12)
    if equalities is not None:
        assert result.converged and "newton" in log["step_kind"]
        assert result.cost == pytest.approx(1, abs=1e-9)
    else:
        assert any("left the set" in text for _, text in result.log["notes"])
