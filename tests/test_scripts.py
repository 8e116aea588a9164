"""The examples and benchmarks, run small, and every Python block in the manual."""

import io
import json
import re
import runpy
import signal
import subprocess
import sys
import tracemalloc
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from helpers import distance, stack

import pymanopt_fw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def script(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend((ROOT / name).parent)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(ROOT / name), run_name="__main__")
        return capsys.readouterr().out, names

    return script


def numbers(pattern, printed):
    return [float(number) for number in re.findall(pattern, printed)]


@pytest.fixture
def illustrated(run, tmp_path):
    """Run an example that must converge, print its result and save a picture."""

    def example(name, picture):
        printed, names = run(f"examples/{name}.py")
        assert re.search(r"status: +converged", printed)
        assert (tmp_path / "output" / f"{picture}.png").stat().st_size > 10_000
        return printed, names

    return example


def test_the_demo(illustrated):
    printed, _ = illustrated("demo", "demo")
    assert re.search(r"ConjugateGradient.*: NOT a corr.*\nFrankWolfe.*: a corr", printed)
    pearson, copula = numbers(r"by (\S+) on average", printed)
    assert copula < 0.1 and pearson > 0.5


def test_repairing_a_correlation_matrix(illustrated):
    printed, names = illustrated("repair_correlation", "repair")
    repaired = names["result"].point
    before, after = np.linalg.eigvalsh([names["pairwise"], repaired])[:, 0]
    assert before < -1 and after == pytest.approx(0.01)
    assert np.diag(repaired) == pytest.approx(1, abs=1e-12)
    equal, weighted = numbers(r"by (\S+) on average", printed)
    assert weighted < equal


def test_a_density_matrix(illustrated):
    printed, names = illustrated("density_matrix", "density")
    inverted, likeliest = numbers(r"(\S+) from the true state", printed)
    assert likeliest < inverted / 2 and np.linalg.eigvalsh(names["inverted"])[0] < -0.01
    assert np.trace(names["result"].point) == pytest.approx(1, abs=1e-12) and "rank" in printed


def test_a_robust_graph(illustrated):
    gaussian, student = numbers(r"change (\d+) of", illustrated("robust_graph", "graph")[0])
    assert student < gaussian / 3


def test_an_attitude_within_cones(illustrated):
    _, names = illustrated("attitude", "attitude")
    assert names["cones"](names["result"].point) == pytest.approx([0, 0], abs=1e-8)


def test_a_pose_graph_with_priors(illustrated):
    printed, _ = illustrated("pose_graph", "pose_graph")
    *theirs, ours = numbers(r"(\d+) past their limits", printed)
    assert ours == 0 and min(theirs) > 5


def test_matrix_completion(illustrated):
    ours, averages = numbers(r"error (\S+) on", illustrated("matrix_completion", "completion")[0])
    assert ours < 0.8 * averages


def test_kmeans_on_stiefel(run):
    printed, names = run("examples/kmeans_on_stiefel.py")
    ours, theirs = numbers(r"inertia (\S+),", printed)
    assert names["result"].converged and names["result"].cost == pytest.approx(ours, abs=0.01)
    assert theirs <= ours < 1.2 * theirs


def test_the_benchmark_of_large_problems():
    """It forks, so it gets a process of its own."""
    command = [sys.executable, ROOT / "benchmarks" / "large.py", "--quick", "--only", "toeplitz"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Converged to 1e-06 on 1 of 1." in printed


def test_the_benchmark_of_repairs(run):
    assert "Warm over cold" in run("benchmarks/large.py", "--quick", "--repairs")[0]


def test_capping_a_condition_number(illustrated):
    _, names = illustrated("capped_condition", "condition")
    assert np.linalg.cond(names["free"].point) > 10_000
    assert np.linalg.cond(names["result"].point) == pytest.approx(100)


def test_learning_a_point_process(illustrated):
    printed, names = illustrated("point_process", "point_process")
    fitted, independent = numbers(r"cost.*: +(\S+)", printed)
    assert fitted < independent - 0.2
    assert np.linalg.eigvalsh(names["result"].point)[[0, -1]] == pytest.approx([0.01, 0.99])


def test_nonnegative_pca(illustrated):
    printed, names = illustrated("nonnegative_pca", "nonnegative")
    assert all(result.converged and result.point.min() >= 0 for result in names["results"])
    free, nonnegative = numbers(r"explain (\d+)%", printed)
    assert 0.8 * free < nonnegative < free


def test_the_mean_of_a_file_or_of_built_in_data(run, rng, tmp_path):
    np.save(tmp_path / "stack.npy", stack(rng, 5, 3))
    for arguments in [], ["stack.npy"]:
        printed, _ = run("examples/karcher_mean.py", *arguments)
        assert "converged  True" in printed and ("(5, 3, 3)" in printed) == bool(arguments)


def test_smoothing_a_tensor_field(run, tmp_path):
    errors = re.findall(r"error (\S+),", run("examples/smooth_tensors.py")[0])
    assert float(errors[3]) < float(errors[2]) < float(errors[1])
    assert (tmp_path / "output" / "tensors.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["align_with_prior", "robust_covariance"])
def test_examples_from_real_uses(run, name):
    assert "converged: True" in run(f"examples/{name}.py")[0]


@pytest.mark.parametrize("name", ["karcher", "bounds", "wasserstein", "procrustes"])
def test_comparisons(run, name, tmp_path):
    printed, _ = run(f"examples/compare_{name}.py", "--quick")
    assert "LBFGS" in printed and (tmp_path / "output" / f"{name}.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "command",
    [
        "means.py --quick",
        "means.py --quick --rank",
        "conic.py --sizes 3",
        "pose_graph.py --sizes 12 --rounds 1 --lagrangian 5",
        "lagrangian.py --sizes 4",
        "likelihood.py --sizes 3 --rounds 1",
        "large_stacks.py --counts 10 --size 3 --rounds 1",
    ],
)
def test_benchmarks(run, command):
    printed, _ = run(*f"benchmarks/{command}".split())
    assert re.search(r"\d\.\d+x \|", printed) and "MISSED" not in printed


@pytest.mark.parametrize("name", ["ConjugateGradient", "SteepestDescent", "LBFGS", "plain RFW"])
def test_compared_solvers_take_the_steps_that_they_are_given(name, run, rng):
    solvers = run("examples/comparison.py")[1]["solvers"]
    make = solvers(pymanopt_fw.IntervalOracle(0.01, 100), name)[name]
    problem, points = pymanopt_fw.karcher_problem(stack(rng, 4, 3)), [9 * np.eye(3)]
    for steps in 1, 2:
        result = make(max_iterations=steps, verbosity=0).run(problem, initial_point=points[0])
        assert result.iterations == steps and distance(result.point, points[-1]) > 1e-3
        points.append(result.point)


def test_the_benchmark_of_applications(run):
    printed, _ = run("benchmarks/applications.py", "--quick", "--rounds", 1, "--only", "design")
    assert "Solved 1 of 1." in printed


def test_a_record_of_the_benchmarks_shows_a_regression(run, tmp_path):
    options = "benchmarks/record.py", "--only", "likelihood/10"
    assert "Converged on 2 of 2." in run(*options, "--save", "a.json")[0]
    assert "rose" not in run(*options, "--against", "a.json")[0]
    record = tmp_path / "a.json"
    record.write_text(re.sub(r'"calls": \d+', '"calls": 1', record.read_text()))
    assert "the calls rose from 1 to" in run(*options, "--against", "a.json")[0]


def test_the_benchmark_of_invariance_reads_formulas(run, tmp_path):
    """The nearest point of a disc to (3, 4). The first optimum that it is told of is wrong."""
    disc = {"cost": "(x0 - 3)**2 + (x1 - 4)**2", "inequalities": ["x0**2 + x1**2 - 1"]}
    rest = {"equalities": [], "lower": [0, None], "upper": [None, None], "start": [-1, 0]}
    (tmp_path / "a.json").write_text(json.dumps({"disc": disc | rest | {"published": [9, 16]}}))
    printed, _ = run("benchmarks/invariance.py", "a.json", "--forms", "as given", "all")
    assert "| SLSQP |" in printed and "Our own runs: {'solved': 4}" in printed


def test_the_benchmark_of_known_optima(run):
    printed, _ = run("benchmarks/known_optimum.py", "--count", 5)
    # None is wrong or leaves its bounds, and the well-conditioned ones all converge.
    solved = numbers(r"(\S+)% \| 0 \| 0 \|", printed)
    assert len(solved) == 5 and solved[:3] == [100] * 3


@pytest.mark.usefixtures("recwarn")  # corr_nearest warns at each iteration limit that is tried
def test_the_benchmark_of_linear_constraints(run, monkeypatch):
    """Each contender's process would import CVXPY anew, so here they all run in this one."""

    def in_this_process(command, input, **options):
        with monkeypatch.context() as patch, redirect_stdout(io.StringIO()) as output:
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(input)))
            patch.setattr(sys, "argv", command[1:])
            try:
                runpy.run_path(command[1], run_name="__main__")
            finally:
                tracemalloc.stop()
        return subprocess.CompletedProcess(command, 0, output.getvalue().encode())

    monkeypatch.setattr(subprocess, "run", in_this_process)
    monkeypatch.setattr(signal, "alarm", lambda seconds: 0)
    printed, _ = run("benchmarks/constraints.py", "--quick")
    for name in "FrankWolfe", "Clarabel":  # a ratio is printed only if the accuracy was met
        assert len(re.findall(rf"\| {name} \|.*\dx \|", printed)) == 3


def test_the_papers_experiments(run, rng, tmp_path):
    printed, names = run("benchmarks/paper.py", "--quick")
    assert "Zhang's MM" in printed and len(list(tmp_path.glob("output/*.png"))) == 7
    assert "| Costs | Hessian products |" in printed
    matrices = stack(rng, 4, 3)
    for rival in names["Richardson"], names["MajorizationMinimization"]:
        result = rival(100).run(
            pymanopt_fw.karcher_problem(matrices), initial_point=matrices.mean(0)
        )
        assert distance(result.point, pymanopt_fw.karcher_mean(matrices)) < 1e-8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, monkeypatch, tmp_path):
    """A page's blocks run in order, and check themselves by assertions. Its links resolve."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), names)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in pymanopt_fw.__all__ if f"`{name}" not in text] == []
