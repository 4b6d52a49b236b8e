"""The status and x of problems that are degenerate, unbounded or badly scaled, against answers found without jaxqp."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from awkward import awkward
from problems import cast, stack
from references import assert_close, piqp_solve
from scipy.optimize import linprog

import jaxqp
from jaxqp import Status

pytestmark = pytest.mark.optimised
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
TOLERANCE = {np.float32: 1e-4, np.float64: 1e-7}
N, M = 5, 6
"""Every small problem is padded to this size, so that all share one program."""


@jax.jit
def solve_all(data):
    return jax.vmap(lambda one: jaxqp.solve(**one))(data)


def padded(Q, c, G=(), h_lower=-np.inf, h=np.inf, lb=-np.inf, ub=np.inf):
    """The further variables are fixed at zero, and the further rows have no limits."""
    n, G = len(c), np.reshape(G, (-1, len(c)))

    def full(values, shape, fill=0.0):
        widths = [(0, size - own) for size, own in zip(np.atleast_1d(shape), np.shape(values), strict=True)]
        return np.pad(np.asarray(values, float), widths, constant_values=fill)

    data = {"Q": full(Q, (N, N)), "c": full(c, N), "G": full(G, (M, N))}
    data |= {"lb": full(np.broadcast_to(lb, n), N), "ub": full(np.broadcast_to(ub, n), N)}
    lower, upper = np.broadcast_to(h_lower, len(G)), np.broadcast_to(h, len(G))
    return data | {"h_lower": full(lower, M, -np.inf), "h": full(upper, M, np.inf)}


def solved(problems, dtype):
    """Batches are filled up to one size too."""
    filled = problems + problems[:1] * (-len(problems) % 200)
    return jax.tree.map(lambda a: np.asarray(a)[: len(problems)], solve_all(cast(stack(filled), dtype)))


def whole_numbers(rng):
    n, m = rng.integers(1, N), rng.integers(0, M - 1)
    root = rng.integers(-2, 3, (n, rng.integers(n + 1)))

    def interval(size):
        ends = np.sort(rng.integers(-3, 4, (2, size)), 0)
        return np.where(rng.random((2, size)) < 0.45, [[-np.inf], [np.inf]], ends)

    return [root @ root.T, rng.integers(-3, 4, n), rng.integers(-2, 3, (m, n)), *interval(m), *interval(n)]


def steepest_descent(slope, rows, lower, upper, lb, ub):
    """The least slopeᵀd over the moves of at most 1 that keep within these limits, by HiGHS."""
    sides, both = np.r_[upper, -lower], np.r_[rows, -rows]
    limited, box = np.isfinite(sides), np.c_[np.maximum(lb, -1), np.minimum(ub, 1)]
    return linprog(slope, both[limited], sides[limited], bounds=box).fun


def true_status(data, x, tolerance):
    """None unless the problem is unbounded, or x has the least violation and then the least cost."""
    Q, c, G, lb, ub, lower, upper = (data[name] for name in ("Q", "c", "G", "lb", "ub", "h_lower", "h"))
    cone = [np.where(np.isfinite(limit), 0, limit) for limit in (np.r_[lower, 0 * c], np.r_[upper, 0 * c], lb, ub)]
    if steepest_descent(c, np.r_[G, Q], *cone) < -1e-6:
        return Status.UNBOUNDED
    violation = G @ x - np.clip(G @ x, lower, upper)
    if np.abs(np.clip(x - G.T @ violation, lb, ub) - x).max() > 10 * tolerance:
        return None
    room = np.minimum(lower - G @ x, 0), np.maximum(upper - G @ x, 0)
    if steepest_descent(Q @ x + c, G, *room, lb - x, ub - x) < -100 * tolerance:
        return None
    return Status.LEAST_SQUARES if np.abs(violation).max() > 1e-3 else Status.SOLVED


@both_dtypes
def test_tiny_problems_in_whole_numbers(rng, dtype):
    problems = [padded(*whole_numbers(rng)) for _ in range(400)]
    solution = solved(problems, dtype)
    truth = [true_status(data, x.astype(float), TOLERANCE[dtype]) for data, x in zip(problems, solution.x, strict=True)]
    assert solution.status.tolist() == truth
    assert set(truth) == {Status.SOLVED, Status.LEAST_SQUARES, Status.UNBOUNDED}


def permuted(rng, Q, c, G, h_lower, h, lb, ub):
    rows, columns = rng.permutation(len(G)), rng.permutation(len(c))
    return (
        Q[np.ix_(columns, columns)],
        c[columns],
        G[rows][:, columns],
        h_lower[rows],
        h[rows],
        lb[columns],
        ub[columns],
    )


def in_other_units(rng, Q, c, G, h_lower, h, lb, ub):
    units = 2.0 ** rng.integers(-8, 9, len(c))
    return units[:, None] * Q * units, c * units, G * units, h_lower, h, lb / units, ub / units


def with_a_split_variable(rng, Q, c, G, h_lower, h, lb, ub):
    """Two copies of it each have half of its range."""
    columns = np.r_[np.arange(len(c)), rng.integers(len(c))]
    share = np.where(columns == columns[-1], 0.5, 1)
    return Q[np.ix_(columns, columns)], c[columns], G[:, columns], h_lower, h, lb[columns] * share, ub[columns] * share


def with_split_rows(rng, Q, c, G, h_lower, h, lb, ub):
    """The first row's two limits each get a copy of it, and a row of zeros joins."""
    none = np.full(len(G[:1]), np.inf)
    rows, lower, upper = np.r_[G, G[:1], [0 * c]], np.r_[h_lower, -none, 0], np.r_[none, h[1:], h[:1], rng.integers(2)]
    return Q, c, rows, lower, upper, lb, ub


@both_dtypes
@pytest.mark.parametrize("restated", [permuted, in_other_units, with_a_split_variable, with_split_rows])
def test_restating_a_problem_keeps_its_verdict(rng, dtype, restated):
    problems = [whole_numbers(rng) for _ in range(400)]
    before = solved([padded(*problem) for problem in problems], dtype)
    after = solved([padded(*restated(rng, *problem)) for problem in problems], dtype)
    assert (before.status == after.status).all()
    for field in ("objective", "residual"):
        assert_close(*(getattr(s, field)[before.success] for s in (after, before)), TOLERANCE[dtype] / 10)


@both_dtypes
def test_rays_and_saddles(dtype):
    cases = [
        (Status.UNBOUNDED, padded([[4, 2], [2, 1]], [2, 1.02])),
        (Status.UNBOUNDED, padded(np.diag([3, 0, 1]), [0, -2, 1])),
        (Status.UNBOUNDED, padded(np.zeros((2, 2)), [1, 0], [[1, 1], [1, 1]], [0, 1], [0, 1])),
        (Status.SOLVED, padded([[4, 2], [2, 1]], [2, 1])),
        (Status.NOT_CONVEX, padded(np.diag([-0.5, 1e8]), [0, 0], lb=-2, ub=2)),
        (Status.NOT_CONVEX, padded([[1, 1.002], [1.002, 1]], [0, 0], lb=-50, ub=50)),
    ]
    assert solved([data for _, data in cases], dtype).status.tolist() == [status for status, _ in cases]


@both_dtypes
def test_an_exact_fit_in_epigraph_form(rng, dtype):
    """The least largest error of a line through two of its points is zero, and so are all terms of the cost."""
    lines, problems = rng.integers(-9, 10, (50, 2)), []
    for line in lines:
        points = np.c_[np.ones(3), rng.choice(8, 3, replace=False)]
        rows = np.c_[np.r_[points, -points], -np.ones(6)]
        problems.append(padded(np.zeros((3, 3)), [0, 0, 1], rows, h=rows[:, :2] @ line))
    solution = solved(problems, dtype)
    assert (solution.status == Status.SOLVED).all()
    assert_close(solution.x[:, :3], np.c_[lines, np.zeros(50)], TOLERANCE[dtype] / 10)


@both_dtypes
def test_a_level_that_only_rounding_fixes(rng, dtype):
    """Heaters on a ring of rooms that lose no heat. All temperatures can rise together, which rounding hides."""
    rooms, heaters = 24, 6
    pipes = np.eye(rooms) - np.roll(np.eye(rooms), 1, 1)
    exchange = pipes.T @ (pipes * rng.uniform(1, 60, (rooms, 1)))
    A, price = np.c_[np.eye(rooms)[:, :: rooms // heaters], -exchange], rng.uniform(1, 2, heaters)
    demand = rng.uniform(1, 9, (64, rooms))
    data = cast({"Q": np.pad(price, (0, rooms)), "A": A, "lb": np.repeat([0, -np.inf], [heaters, rooms])}, dtype)
    solution = jax.vmap(lambda b: jaxqp.solve(**data, c=0.0, b=b))(demand.astype(dtype))
    assert (solution.status == Status.SOLVED).all()
    assert_close(solution.x[:, :heaters], np.outer(demand.sum(1), 1 / price) / np.sum(1 / price), 1e-4)
    assert np.abs(solution.x[:, heaters:]).max() < 100


@pytest.mark.slow
def test_a_long_chain_with_a_nearly_flat_cost():
    """Three integrators in a row, to be brought to rest in 1,000 steps. Only the input has a cost."""
    T, F = 1000, scipy.linalg.expm(np.eye(4, k=1) / 1000)[:3]
    steps = sp.hstack([sp.eye(3 * T) - sp.kron(sp.eye(T, k=-1), F[:, :3]), -sp.kron(sp.eye(T), F[:, 3:])])
    A, b = sp.vstack([steps, sp.eye(3, 4 * T, k=3 * T - 3)]).tocsr(), np.pad(F[:, 0], (0, 3 * T))
    solution = jaxqp.solve(np.repeat([0, 1e-3], [3 * T, T]), 0.0, A, b)
    effects = np.transpose([np.linalg.matrix_power(F[:, :3], k) @ F[:, 3] for k in reversed(range(T))])
    assert solution.status == Status.SOLVED
    assert_close(solution.x[3 * T :], np.linalg.pinv(effects) @ [-1, 0, 0], 1e-6)


@pytest.mark.slow
@both_dtypes
def test_a_long_sum_has_its_own_rounding(rng, dtype):
    readings = rng.normal(size=(16, 1500)).astype(dtype)
    solution = jax.vmap(lambda b: jaxqp.solve(1.0, 0.0, np.ones((1500, 1), dtype), b))(readings)
    assert (solution.status == Status.LEAST_SQUARES).all()
    assert_close(solution.x[:, 0], readings.astype(float).mean(1), 1e-7)


@both_dtypes
def test_a_derivative_with_a_small_dependent_row_is_right_or_flagged(rng, dtype):
    small = 2.0 ** -rng.integers(2, 22, 64)
    A = np.array([[[1, 0], [1, 2 * e], [0, e]] for e in small])

    def second(A, b):
        solution = jaxqp.solve(1.0, 0.0, A, b)
        return solution.x[1], solution.exact_derivative

    b = rng.integers(-2, 3, (64, 3)) * np.c_[np.ones((64, 2)), small]
    gradient, exact = jax.vmap(jax.grad(second, 1, has_aux=True))(A.astype(dtype), b.astype(dtype))
    error = np.abs(np.asarray(gradient) * small[:, None] - np.array([-1, 1, 1]) / 3).max(1)
    assert error[np.asarray(exact)].max() < 1e-2 and exact[small > 1e-3].all()


@both_dtypes
def test_rows_of_zeros_do_not_disturb_smoothing(rng, dtype):
    G, c = np.pad(rng.normal(size=(32, 3, 4)), ((0, 0), (0, 2), (0, 0))), rng.normal(size=(32, 4))
    solve = jax.jit(jax.vmap(lambda c, G, h: jaxqp.solve(1.0, c, G=G, h=h, smoothing=0.05)))
    empty, off = (solve(*cast((c, G, np.tile([1, 1, 1, h, h], (32, 1))), dtype)) for h in (0, np.inf))
    assert empty.exact_derivative.all() and empty.iterations.max() < 20
    assert_close(empty.x, off.x, TOLERANCE[dtype])


@pytest.mark.slow
def test_an_operator_with_a_little_negative_curvature():
    def solve(shift):
        Q = jaxqp.Operator(lambda s, x: (2 - s) * x - jnp.roll(x, 1) - jnp.roll(x, -1), jnp.array(shift), (500, 500))
        return jaxqp.solve(Q, np.zeros(500), lb=-1, ub=1).status

    assert (solve(2e-3), solve(-2e-3)) == (Status.NOT_CONVEX, Status.SOLVED)


@pytest.mark.slow
def test_blending_with_assays_of_very_different_sizes(rng):
    """Ores whose shares of each element range from a half to parts in a million."""
    problems = []
    for _ in range(40):
        assays = rng.uniform(0, 1, (7, 12)) * 10.0 ** -np.arange(7)[:, None]
        limits = assays @ rng.dirichlet(np.ones(12)) * rng.uniform(1, 1.1, 7)
        data = {"Q": 1e-3 * np.eye(12), "c": rng.uniform(1, 9, 12), "A": np.ones((1, 12)), "b": np.ones(1)}
        problems.append(data | {"G": assays, "h": limits, "lb": np.zeros(12)})
    solution = solve_all(stack(problems))
    assert (solution.status == Status.SOLVED).all()
    scaled = [data | {"G": data["G"] / data["h"][:, None], "h": np.ones(7)} for data in problems]
    assert_close(solution.x, np.array([piqp_solve(data)[0] for data in scaled]), 1e-6)


@both_dtypes
def test_dependent_rows_of_very_different_sizes_share_their_gradient(dtype):
    def only(b, A):
        solution = jaxqp.solve(1.0, 0.0, A, b)
        return solution.x[0], solution.exact_derivative

    rows = np.array([[3, 2.0**-power, 1] for power in (10, 25, 31, 50)], dtype)
    gradient, exact = jax.vmap(jax.grad(only, has_aux=True))(rows, rows[:, :, None])
    assert exact.tolist() == [True, True, True, False]
    assert_close(gradient[:3], rows[:3] / 10, 1e-5)


def test_a_kink_is_differentiated_on_a_side_that_stays_feasible():
    """Every variable rests on a bound. The budget is the least possible, an ordinary one, or the most."""

    def x(budget, c, exact):
        rows = {"G": np.array([1.0, 2, 1]), "h_lower": jnp.where(exact, budget, -np.inf), "h": budget}
        return jaxqp.solve(1.0, c, **rows, lb=0, ub=1).x

    costs = np.array([[3.0, 4, 5], [-9, 8, 2], [-9, -8, -6], [-9, -2, 2], [-9, 8, 2]])
    cases = np.array([0.0, 1, 4, 1, 1]), costs, np.array([True, True, True, False, False])
    steps, at = np.array([1, 1, -1, 1, 1]) * 1e-3, jax.jit(jax.vmap(x))
    change = at(cases[0] + steps, *cases[1:]) - at(*cases)
    slopes = jax.vmap(jax.jacrev(x))(*cases)
    other = (at(cases[0] - steps, *cases[1:]) - at(*cases))[1] / -steps[1]
    assert np.allclose(slopes[1], change[1] / steps[1]) or np.allclose(slopes[1], other)
    assert_close(np.delete(slopes, 1, 0), np.delete(change / steps[:, None], 1, 0), 1e-9)


def test_an_x_that_overflows_is_no_success():
    assert jaxqp.solve(np.float32(1e-30), np.float32([1e30])).status == Status.INACCURATE


@pytest.mark.parametrize(
    ("dtype", "traits"),
    [
        (np.float32, ["linear", "mask", "conflicting rows"]),
        (np.float64, ["close rows", "row units", "repeated row", "unreachable row"]),
    ],
)
def test_a_conflict_hides_no_error(rng, dtype, traits):
    """A huge cost leaves multipliers that cancel, and a heavy row's rounding pushes the light ones."""
    known = stack([awkward(rng, 8, dtype, traits) for _ in range(600)])
    solution = jax.device_get(solve_all(known.data))
    assert solution.success.mean() > 0.99
    assert (np.abs(solution.x - known.x) <= 10 * known.x_limit)[solution.success].all()


@pytest.mark.slow
def test_float32_arithmetic_knows_when_it_drowns_c():
    """A long beam under a light load, whose stiffness matrix has a condition number near 1e8."""
    bending = np.diff(np.eye(202), 2, axis=0)
    Q, load = bending @ bending.T, np.full(200, 1e-5)
    solution = jaxqp.solve(*cast((Q, -load), np.float32), lb=-1e3, ub=1e3, working_dtype=np.float32)
    sag = np.linalg.solve(Q, load)
    assert not solution.success or np.abs(solution.x - sag).max() < 0.1 * sag.max()


def test_a_solution_of_zero_with_nothing_to_judge_it_by():
    rows = {"G": [[2.0, 1], [-2, 0]], "h_lower": 0, "h": [0, 2]}
    alone = jaxqp.solve(np.diag([8.0, 0]), 0.0, **rows, lb=[0, -np.inf], ub=[1, 3])
    assert alone.status == Status.SOLVED and np.abs(alone.x).max() < 1e-30


@both_dtypes
def test_a_variable_without_a_cost_stays_near(dtype):
    """The last one only has to be −10 or less, and the first steps run along a ray of the others."""
    root, rows = np.array([2, -1, -2, 0]), [[2, -2, 0, -1], [-1, 0, 0, 0]]
    data = {
        "Q": np.outer(root, root),
        "c": [0, -2, -1, 0],
        "G": rows,
        "h_lower": [2, 1],
        "ub": [np.inf, 3, np.inf, np.inf],
    }
    solution = jaxqp.solve(**{name: np.asarray(value, dtype) for name, value in data.items()})
    assert solution.status == Status.SOLVED and -1e3 < solution.x[3] <= -10
