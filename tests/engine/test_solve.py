"""What a solve returns, against closed forms, PIQP and SciPy."""

import jax
import numpy as np
import pytest
from problems import cast, errors, planted, smooth, stack, violation
from references import assert_close, dynamic_control, is_finite, piqp_solve
from scipy.optimize import lsq_linear

import jaxqp
from jaxqp import Status


def test_solution_and_multipliers_agree_with_piqp(rng):
    for _ in range(20):
        data = smooth(rng)
        solution = jaxqp.solve(**data)
        x, *multipliers = piqp_solve(data)
        assert solution.status == Status.SOLVED
        assert_close(solution[:5], (x, *multipliers, x @ data["Q"] @ x / 2 + data["c"] @ x), 1e-7)
        assert solution.residual < 1e-10


@pytest.mark.parametrize("tol", [1e-1, 1e-4, 1e-8])
def test_the_certificate_bounds_the_true_errors(rng, tol):
    for _ in range(60):
        case = planted(rng, 6, 2, 3, boxed=True)
        solution = jaxqp.solve(**case.data, tol=tol)
        gap, excess = errors(case, solution.x)
        bounds = solution.certificate
        assert gap <= bounds.gap + 1e-12 and excess <= bounds.excess + 1e-13
        assert solution.success and bounds.gap <= tol and bounds.excess <= tol
        assert solution.residual == pytest.approx(violation(case.data, solution.x), abs=1e-12)


def test_a_far_bound_has_no_multiplier_when_tol_is_out_of_reach(rng):
    """The rounding of a slope, times the distance to that bound, would open a duality gap."""
    for _ in range(10):
        data = {name: value for name, value in smooth(rng).items() if name not in ("lb", "ub")}
        solution = jaxqp.solve(**data, lb=-1e6, ub=1e6, tol=1e-20)
        assert solution.status == Status.INACCURATE and not solution.z_box.any()
        assert_close(solution.x, piqp_solve(data)[0], 1e-8)


def test_multipliers_are_stationary_when_rows_conflict(rng):
    for _ in range(30):
        data = planted(rng, 6, 2, 3, conflict=True).data
        s = jax.device_get(jaxqp.solve(**data))
        terms = np.array([data["Q"] @ s.x, data["c"], data["A"].T @ s.y, data["G"].T @ s.z, s.z_box])
        assert s.status == Status.LEAST_SQUARES
        assert np.abs(terms.sum(0)).max() <= 1e-7 * (1 + np.abs(terms).max())


@pytest.mark.optimised
def test_steps_never_cycle(rng):
    """Plain predictor-corrector steps go round in circles on about one of these in 2,000."""
    root, G = rng.normal(size=(10_000, 6, 6)), rng.normal(size=(10_000, 8, 6))
    Q, c = root @ root.mT / 60 + 1e-3 * np.eye(6), rng.normal(size=(10_000, 6))
    solution = jax.vmap(lambda Q, c, G: jaxqp.solve(Q, c, G=G, h=np.ones(8)))(Q, c, G)
    assert solution.success.all()


def test_conflicting_rows_are_weighted_as_written(rng):
    for _ in range(20):
        weights = 10.0 ** rng.uniform(-3, 3, 8)
        A, b = weights[:, None] * rng.normal(size=(8, 4)), weights * rng.normal(size=8)
        solution = jaxqp.solve_box(np.eye(4), rng.normal(size=4), A, b, tol=1e-6)
        assert solution.status == Status.LEAST_SQUARES
        assert_close(solution.x, lsq_linear(A, b, (-1, 1), method="bvls", tol=1e-15).x, 1e-5)


@pytest.mark.parametrize("names", [("Q", "c"), ("A", "b", "G", "h")])
@pytest.mark.parametrize("factor", [1e-8, 3e-3, 1e3, 1e8])
def test_units_do_not_change_x(rng, names, factor):
    for shift in (0, 0, 0, 10, 10):
        data = smooth(rng)
        data["b"] += shift
        plain, scaled = jaxqp.solve(**data), jaxqp.solve(**data | {name: factor * data[name] for name in names})
        assert scaled.status == plain.status == (Status.LEAST_SQUARES if shift else Status.SOLVED)
        assert_close(scaled.x, plain.x, 1e-7)


def test_rows_of_very_different_sizes(rng):
    for _ in range(20):
        data, rows = smooth(rng), 10.0 ** rng.permutation([-3, 3, -3, 3, 0])
        scaled = {"A": data["A"] * rows[:2, None], "b": data["b"] * rows[:2]}
        scaled |= {"G": data["G"] * rows[2:, None], "h": data["h"] * rows[2:]}
        solution = jaxqp.solve(**data | scaled)
        assert solution.status == Status.SOLVED
        assert_close(solution.x, piqp_solve(data)[0], 1e-6)


def test_huge_multipliers_are_no_conflict(rng):
    for _ in range(20):
        data = smooth(rng) | {"Q": np.diag(10.0 ** rng.permutation([1, 3, 7, 9, 9, 9]))}
        assert jaxqp.solve(**data).status == Status.SOLVED


def test_an_unreachable_tol_gives_the_best_iterate_and_advice(rng):
    data = smooth(rng)
    solution = jaxqp.solve(**cast(data, np.float32), tol=1e-12)
    assert solution.status == Status.INACCURATE
    assert "jax_enable_x64" in solution.message
    assert_close(solution.x, piqp_solve(data)[0], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("working_dtype", [None, np.float32])
def test_the_jax_engine_computes_in_float64_with_x64_off(default_jax, working_dtype):
    """Entries of Q that float32 holds exactly, and a condition number of 1e7 that it cannot factor."""
    Q = np.array([[2**22 + 1, 2**22], [2**22, 2**22]], np.float32)
    solve = jax.jit(lambda Q, c: jaxqp.solve(Q, c, engine="jax", working_dtype=working_dtype))
    lowered = solve.lower(Q, np.float32([1, 0]))
    solution = lowered.compile()(Q, np.float32([1, 0]))
    assert solution.x.dtype == np.float32 and ("f64" in lowered.as_text()) == (working_dtype is None)
    if working_dtype is None or solution.success:
        assert_close(solution.x, np.array([-1, 1]), 1e-6 if working_dtype is None else 1e-2)


@pytest.mark.slow
def test_the_iteration_limit(rng):
    solution = jaxqp.solve(**smooth(rng), max_iter=2)
    assert (solution.status, solution.iterations) == (Status.INACCURATE, 2)
    assert "max_iter" in solution.message and is_finite(solution)


@pytest.mark.parametrize("chosen", ["kernel", pytest.param("jax", marks=pytest.mark.slow)])
def test_an_equality_that_nearly_holds_at_the_origin_costs_no_extra_steps(rng, chosen):
    root, c, A = rng.normal(size=(64, 4, 4)), rng.normal(size=(64, 4)), rng.normal(size=(64, 1, 4))

    @jax.jit
    @jax.vmap
    def solve(Q, c, A, b):
        return jaxqp.solve(Q, c, A, b, lb=-1, ub=1, engine=chosen)

    small, usual = (solve(root @ root.mT / 4 + 0.1 * np.eye(4), c, A, np.full((64, 1), b)) for b in (1e-4, 0.5))
    assert small.success.all() and 4 * small.iterations.sum() < 5 * usual.iterations.sum()


def test_without_early_stop_every_loop_has_a_static_length(rng):
    def loss(data):
        solution = jaxqp.solve(**data, early_stop=False, engine="jax")
        return solution.x.sum(), solution

    case = stack([planted(rng, 6, 2, 3) for _ in range(32)])
    lowered = jax.jit(jax.vmap(jax.grad(loss, has_aux=True))).lower(case.data)
    lengths, dynamic = dynamic_control(lowered)
    assert dynamic == 0 and max(lengths) == 80
    _, solution = lowered.compile()(case.data)
    assert solution.success.all()
    assert np.max(errors(case, solution.x)) < 1e-6


def test_with_early_stop_few_loops_depend_on_the_data(rng):
    step = jax.vmap(jax.grad(lambda data: jaxqp.solve(**data, engine="jax").x.sum()))
    assert 0 < dynamic_control(jax.jit(step).lower(stack([smooth(rng)] * 2)))[1] <= 6


def test_unbounded_problems(rng):
    for _ in range(20):
        # Along `ray` the cost falls, Q and A do not act, and G and the bounds recede.
        ray, data = rng.uniform(0.2, 1, 6), smooth(rng)
        across = np.eye(6) - np.outer(ray, ray) / (ray @ ray)
        data |= {"Q": across @ data["Q"] @ across, "c": across @ data["c"] - ray, "A": data["A"] @ across}
        data |= {"G": data["G"] @ across - ray[None], "ub": np.full(6, np.inf)}
        solution = jaxqp.solve(**data)
        assert solution.status == Status.UNBOUNDED and is_finite(solution)
        assert jaxqp.solve(**data | {"ub": np.full(6, 1e6)}).success


def test_convexity_has_a_margin_for_rounding(rng):
    data, root = smooth(rng), rng.normal(size=(6, 2)).astype(np.float32)
    assert jaxqp.solve(**data | {"Q": (root @ root.T).astype(float)}).status == Status.SOLVED
    solution = jaxqp.solve(**data | {"Q": root @ root.T - 0.01 * np.eye(6)})
    assert solution.status == Status.NOT_CONVEX and is_finite(solution)


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, np.nan) for name in ("Q", "c", "A", "b", "G", "h", "lb", "ub")]
    + [("Q", np.inf), ("b", np.inf), ("h", -np.inf), ("lb", 2.0), ("ub", -np.inf)],
)
def test_invalid_values(rng, name, value):
    data = smooth(rng)
    data[name].flat[1] = value
    solution = jaxqp.solve(**data)
    assert solution.status == Status.INVALID_INPUT and np.isnan(solution.x).all()


def test_a_batch_reports_its_failures(rng):
    batch = [smooth(rng) for _ in range(4)]
    batch[1]["Q"] *= -1
    batch[3]["c"][0] = np.nan
    solutions = [jaxqp.solve(**data) for data in batch]
    assert solutions[0].raise_for_status() is solutions[0]
    assert "SOLVED" in repr(solutions[0]) and "objective" in repr(solutions[0])
    with pytest.raises(jaxqp.SolveError, match=r"(?s)NOT_CONVEX in 1 of 4 samples \[1\].*L @ L.T.*INVALID.*\[3\]"):
        stack(solutions).raise_for_status()
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda s: s.raise_for_status())(solutions[0])


@pytest.mark.slow
def test_history_follows_the_solve(rng):
    data = smooth(rng)
    record, solution = jaxqp.history(**data), jaxqp.solve(**data)
    assert len(record.tau) == record.count and abs(int(record.count) - int(solution.iterations)) <= 1
    assert (np.diff(record.tau) < 0).all() and ((record.step > 0) & (record.step <= 1)).all()
    assert record.dual_residual[-1] < 1e-8
    assert_close(record.primal_residual, np.array([violation(data, x) for x in record.x]), 1e-12)
    assert_close(record.x[-1], solution.x, 1e-8)
