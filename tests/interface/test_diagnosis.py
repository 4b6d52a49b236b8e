"""`diagnose`, the strict check of a status, the printed history and the cold placeholder."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp

import jaxqp
from jaxqp import Reason, Solution, Status, diagnose

NAN, INF = np.nan, np.inf


def listed(diagnosis):
    return [line.strip() for line in str(diagnosis).splitlines() if re.match(r"  \S", line)]


def problem(**changes):
    """A feasible problem with every argument. Tests that share its shapes share its programs."""
    data = {"Q": np.eye(3), "c": np.zeros(3), "A": np.ones((1, 3)), "b": [1.0], "G": np.eye(3)[:2], "h": [1.0, INF]}
    data |= {"h_lower": [-1.0, -INF], "lb": [-2.0, -2.0, -INF], "ub": [2.0, 2.0, 2.0]}
    data |= {"penalty": np.full(3, INF), "softness": np.zeros(3)}
    return {name: np.array(value, float) for name, value in (data | changes).items()}


def test_a_solved_problem_has_nothing_to_list():
    found, solution = diagnose(**problem()), jaxqp.solve(**problem())
    assert str(found).startswith("SOLVED") and not listed(found) and found.direction is None
    assert np.array_equal(found.solution.x, solution.x) and not found.violation.any()
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_conflict_is_listed_largest_first():
    """x₁ + x₂ = 4 at their bounds, and x₀ minimises (x₀ + 4 − 8)² + (2x₀ − 1)², so it is 1.2."""
    found = diagnose(**problem(b=[8.0], G=[[2, 0, 0], [0, 1, 0]]))
    np.testing.assert_allclose(found.violation, [-2.8, 1.4, 0.0], atol=1e-12)
    rows = ["A[0] is 2.8 below its limit of 8", "G[0] is 1.4 above its limit of 1"]
    assert listed(found) == [*rows, "ub[1] = 2", "ub[2] = 2"]
    assert str(found).splitlines()[-1].split()[0] == str(found.solution.iterations)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"smoothing": 1e-4}, {"method": "short_step", "tol": 1e-6}])
def test_the_conflict_is_that_of_bounded_least_squares(rng, options):
    A, b = rng.normal(size=(6, 5)), 3 * rng.normal(size=6)
    best = scipy.optimize.lsq_linear(A, b, (-1, 1), method="bvls")
    found = diagnose(1.0, np.zeros(5), A, b, lb=-1.0, ub=1.0, **options)
    np.testing.assert_allclose(found.violation, best.fun, atol=1e-3 if options else 1e-10)
    bounds = {f"{'ub' if side > 0 else 'lb'}[{j}] = {side:g}" for j, side in enumerate(best.active_mask) if side}
    assert bounds and set(listed(found)[6:]) == bounds
    assert [line[:4] for line in listed(found)[:6]] == [f"A[{i}]" for i in np.argsort(-abs(best.fun))]


def test_a_bound_that_only_the_cost_presses_is_no_part_of_a_conflict():
    found = diagnose(**problem(c=[0, 0, -9], A=[[1, 0, 0]], b=[2.0]))
    assert found.solution.x[2] == 2
    assert listed(found) == ["A[0] is 0.5 below its limit of 2", "G[0] is 0.5 above its limit of 1"]


@pytest.mark.parametrize("weight", [{"penalty": [INF, 5, INF]}, {"softness": [0, 1, 0]}])
def test_a_row_that_may_give_way_is_no_conflict(weight):
    found = diagnose(**problem(b=[5.5], **weight))
    assert "give way" in str(found) and "cannot all hold" not in str(found)
    assert listed(found) == ["G[0] is 0.5 above its limit of 1"]


def test_an_unfinished_solve_claims_no_conflict(rng):
    A, b = rng.normal(size=(6, 5)), 3 * rng.normal(size=6)
    text = str(diagnose(0.0, np.ones(5), A, b, lb=-1.0, ub=1.0, max_iter=2))
    assert "Raise max_iter" in text and "best point that was found violates" in text and "cannot all hold" not in text


def test_labels_name_rows_and_bounds():
    G = pd.DataFrame([[1.0, 0.0], [1.0, 1.0]], ["coal cap", "demand"], ["coal", "gas"])
    ub, h = pd.Series({"gas": 3.0, "coal": 9.0}), pd.Series({"demand": INF, "coal cap": 2.0})
    found = diagnose(1.0, 0.0, G=G, h=h, h_lower=pd.Series({"demand": 7.0, "coal cap": 0.0}), ub=ub)
    rows = {"G['coal cap'] is 1 above its limit of 2", "G['demand'] is 1 below its limit of 7"}
    assert set(listed(found)) == rows | {"ub['gas'] = 3"}


def test_the_ray_is_one_in_the_users_units():
    data = problem(Q=np.diag([1.0, 0, 0]), c=[0, -1, 0], A=[[1, 1, 100]], lb=[-2, -2, -INF], ub=[2, INF, 2])
    found = diagnose(**data)
    assert found.solution.status == Status.UNBOUNDED
    np.testing.assert_allclose(found.direction, [0, 1, -0.01], atol=1e-9)
    assert listed(found) == ["x[1]: +1", "x[2]: -0.01"]


def times(Q, x):
    return Q @ x


@pytest.mark.parametrize("form", [np.array, sp.csr_array, lambda Q: jaxqp.Operator(times, Q, Q.shape), np.diag])
def test_the_ridge_cures_a_negative_eigenvalue(form):
    Q = np.diag([3.0, -0.5, 1.0]) + (form is not np.diag) * np.array([[0, 1, 0], [3, 0, 1], [0, 1, 0]])
    values, vectors = np.linalg.eigh((Q + Q.T) / 2)
    found = diagnose(form(Q), np.ones(3), lb=-1.0, ub=1.0)
    least, ridge = map(float, re.search(r"Q is (\S+)\. Adding (\S+) ", str(found)).groups())
    assert least == pytest.approx(values[0], rel=5e-3) and -values[0] < ridge < -1.02 * values[0]
    np.testing.assert_allclose(found.direction, vectors[:, 0] / vectors[1, 0], atol=1e-12)
    assert jaxqp.solve(form(Q + ridge * np.eye(3)), np.ones(3), lb=-1.0, ub=1.0).success


def test_the_eigenvalue_of_a_large_matrix(rng):
    diagonal, beside = np.exp(rng.uniform(1, 10, 3000)), np.ones(2999)
    diagonal[1500:1502] = 0.1
    least = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]
    found = diagnose(sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1]), 0.0)
    assert f"is {least:.3g}. Adding {-1.01 * least:.3g} " in str(found)
    assert {line[:7] for line in listed(found)[:2]} == {"x[1500]", "x[1501]"}


@pytest.mark.parametrize(
    ("change", "lines"),
    [
        ({"Q": [[1, 0, 0], [0, 1, 0], [0, INF, 1]]}, ["Q[2, 1] is inf"]),
        ({"c": [INF, NAN, INF]}, ["c[1] is nan", "c[2] is inf"]),  # The first is a mask.
        ({"A": [[1, 1, NAN]]}, ["A[0, 2] is nan"]),
        ({"b": [-INF]}, ["b[0] is -inf"]),
        ({"G": [[1, 0, 0], [NAN, 1, 0]]}, ["G[1, 0] is nan"]),
        ({"h": [-INF, INF]}, ["h[0] is -inf"]),
        ({"h_lower": [NAN, -INF]}, ["h_lower[0] is nan"]),
        ({"lb": [0, INF, -INF]}, ["lb[1] is inf"]),
        ({"ub": [INF, 2, NAN]}, ["ub[2] is nan"]),
        ({"lb": [0, 3, -INF]}, ["x[1] must be at least 3 and at most 2"]),
        ({"h_lower": [2, -INF]}, ["G[0] must be at least 2 and at most 1"]),
        ({"penalty": [INF, 0, -1]}, ["the penalty of G[1] is -1"]),
        ({"softness": [INF, 0, 1]}, ["the softness of A[0] is inf"]),
    ],
)
def test_an_invalid_entry_is_located(change, lines):
    found = diagnose(**problem(**change))
    assert str(found).startswith("INVALID_INPUT") and listed(found) == lines


def test_an_invalid_entry_of_other_forms():
    assert listed(diagnose([1.0, NAN], 0.0)) == ["Q[1] is nan"]
    assert listed(diagnose(1.0, 0.0, G=sp.csr_array([[0, 1], [0, 0], [NAN, 0]]), h=1.0)) == ["G[2, 0] is nan"]
    found = diagnose(1.0, 0.0, G=jaxqp.Operator(times, np.full((1, 2), NAN), (1, 2)), h=1.0)
    assert found.solution.reason == Reason.INVALID_G and not listed(found)


def test_least_squares():
    F, g = pd.DataFrame([[1.0, 0], [0, 1], [1, 1]], ["mon", "tue", "wed"], ["a", "b"]), np.array([1.0, 2, 9])
    rest = {"A": np.ones(2), "b": 5.0, "ub": 1.0}
    assert listed(diagnose(F=F, g=g, **rest)) == ["A[0] is 3 below its limit of 5", "ub['a'] = 1", "ub['b'] = 1"]
    assert listed(diagnose(F=F, g=g * [1, NAN, 1], **rest)) == ["g['tue'] is nan"]
    F.loc["wed", "a"] = NAN
    assert listed(diagnose(F=F, g=g, **rest)) == ["F['wed', 'a'] is nan"]


def test_the_table_follows_a_warm_start():
    data = problem(c=[-9, 9, 0])
    assert "iteration" in str(diagnose(**data))
    warm = diagnose(**data, warm_start=jaxqp.solve(**data))
    assert warm.solution.iterations == 0 and "iteration" not in str(warm)


def test_rounding_to_float32_is_no_violation(default_jax, rng):
    A, x = rng.normal(size=(4, 6)), rng.normal(size=6)
    found = diagnose(1.0, 0.0, np.r_[A, np.zeros((1, 6))], np.r_[A @ x, 1.0])
    assert found.violation.dtype == np.float32 and listed(found) == ["A[4] is 1 below its limit of 1"]


@pytest.mark.optimised
def test_it_stays_short_for_many_rows():
    n = 100_000
    found = diagnose(1.0, 0.0, G=sp.eye_array(n), h=-np.linspace(1, 2, n), lb=0.0)
    assert len(str(found).splitlines()) < 40 and listed(found).count("and 99,992 more") == 2
    assert listed(found)[0] == "G[99999] is 2 above its limit of -2"


def test_mistakes_name_the_cure():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda c: diagnose(**problem() | {"c": c}).violation)(np.zeros(3))
    with pytest.raises(ValueError, match=r"c has shape \(4, 3\).*c\[i\]"):
        diagnose(1.0, np.zeros((4, 3)))
    with pytest.raises(TypeError, match="no option 'tolerance'"):
        diagnose(1.0, 0.0, tolerance=1e-3)
    with pytest.raises(TypeError, match="g is None"):
        diagnose(F=np.eye(2))
    with pytest.raises(TypeError, match="c is None"):
        diagnose(1.0)


def test_strict_refuses_a_conflict_and_a_doubtful_derivative():
    solved, conflict = jaxqp.solve(**problem()), jaxqp.solve(**problem(b=[9.0]))
    doubtful = solved._replace(reason=jnp.int32(Reason.DERIVATIVE))
    assert solved.raise_for_status(strict=True) is solved and "diagnose" not in solved.message
    batch = jax.tree.map(lambda *fields: jnp.stack(fields), solved, conflict, doubtful)
    assert batch.raise_for_status() is batch and batch.message.count("jaxqp.diagnose") == 1
    with pytest.raises(jaxqp.SolveError) as error:
        batch.raise_for_status(strict=True)
    first, second, last = str(error.value).splitlines()
    assert first.startswith("SOLVED in 1 of 3 samples [2]") and "derivative may be inexact" in first
    assert second.startswith("LEAST_SQUARES in 1 of 3 samples [1]") and "jaxqp.diagnose" in last


def test_a_history_prints_as_a_short_table():
    k = np.arange(1.0, 51.0)
    history = jaxqp.History(np.zeros((50, 1000)), k, 2 * k, 3 * k, 4 * k, 5 * k, jnp.int32(40))
    header, *rows = (line.split() for line in repr(history).splitlines())
    assert header == ["iteration", "tau", "primal_residual", "dual_residual", "centrality", "step"]
    assert [row[0] for row in rows] == ["1", "2", "3", "4", "5", "...", "36", "37", "38", "39", "40"]
    assert list(map(float, rows[-1])) == [40, 40, 80, 120, 160, 200]
    assert repr(jax.tree.map(np.shape, history)).startswith("History(x=(50, 1000), tau=(50,)")


@pytest.mark.parametrize("dtype", [np.float32, np.float64, None])
def test_the_placeholder_has_the_types_of_a_solution(dtype):
    data = {name: value.astype(dtype) for name, value in problem().items()}
    cold, expected = Solution.cold(3, 1, 2, dtype), jax.eval_shape(lambda: jaxqp.solve(**data))
    assert jax.tree.structure(cold) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(cold), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype, ours.weak_type) == (theirs.shape, theirs.dtype, theirs.weak_type)
    with pytest.raises(jaxqp.SolveError):
        cold.raise_for_status()


def test_the_placeholder_starts_a_scan_cold(default_jax):
    data = problem(Q=np.zeros((3, 3)), c=[1, 2, -3])

    def step(previous, _):
        return (jaxqp.solve(**data, warm_start=previous),) * 2

    solutions, alone = jax.lax.scan(step, Solution.cold(3, 1, 2), length=2)[1], jaxqp.solve(**data)
    assert solutions.iterations.tolist() == [alone.iterations, 0] and alone.iterations > 0
    np.testing.assert_allclose(solutions.x, [[1, -2, 2]] * 2, atol=1e-6)


@pytest.mark.parametrize("bad", [{"n": 0}, {"n": 2.0}, {"equalities": -1}, {"inequalities": None}, {"dtype": int}])
def test_the_placeholder_checks_its_arguments(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must be"):
        Solution.cold(**{"n": 2} | bad)
