"""The JAX engine factors sparse matrices whose patterns are concrete and banded in some order."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from problems import planted
from references import assert_close, piqp_solve
from scipy.linalg import block_diag

import jaxqp
from jaxqp import Status, _layer
from jaxqp._inputs.matrices import Dense, Diagonal, Rows
from jaxqp._inputs.problem import problem_of
from jaxqp._inputs.sparse import Positions, Sparse
from jaxqp._method.convexity import is_convex
from jaxqp._method.linear import backends, krylov, layouts, ordering, tridiagonal
from jaxqp._method.linear.system import System
from jaxqp._method.scaling import equilibrate
from jaxqp.cvxpy import Layer


def control(rng, horizon, states=3, inputs=2):
    """An MPC with a budget over the whole horizon, and with its variables and rows shuffled."""
    F, B = np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(states, inputs))
    k, n = states * horizon, (states + inputs) * horizon
    A = sp.hstack([sp.eye(k) - sp.kron(sp.eye(horizon, k=-1), F), -sp.kron(sp.eye(horizon), B)])
    budget = np.r_[np.zeros(k), rng.uniform(0.5, 1, n - k)]
    b, limit = np.r_[2 * rng.normal(size=states), np.zeros(k - states), 1.0], np.where(budget > 0, 0.4, 50.0)
    rows, columns = rng.permutation(k + 1), rng.permutation(n)
    A, limit = sp.vstack([A, sp.csr_array(budget[None])]).tocsr()[rows][:, columns].tocoo(), limit[columns]
    return {"Q": rng.uniform(0.5, 2, n), "c": rng.normal(size=n), "A": A, "b": b[rows], "lb": -limit, "ub": limit}


def known_answer(data, weights):
    """PIQP's x, and the gradient of weightsᵀx for c, b and the entries of A, from the conditions on its face."""
    A = data["A"]
    x, y, _, z_box = piqp_solve(data | {"Q": sp.diags(data["Q"])})
    free = np.abs(z_box) < 1e-7
    rows, dx = A.tocsc()[:, free], np.zeros_like(x)
    kkt = sp.bmat([[sp.diags(data["Q"][free]), rows.T], [rows, None]], format="csc")
    dx[free], dy = np.split(sp.linalg.spsolve(kkt, np.r_[weights[free], 0 * y]), [free.sum()])
    assert not free.all()
    return x, (-dx, dy, -y[A.row] * dx[A.col] - dy[A.row] * x[A.col])


def learnt(data, weights, **options):
    """The gradient of weightsᵀx for c, b and the entries of A, and the solution."""
    A = data["A"]
    positions = jnp.asarray(np.c_[A.row, A.col])

    def loss(c, b, entries):
        given = data | {"c": c, "b": b, "A": BCOO((entries, positions), shape=A.shape)}
        solution = jaxqp.solve(**given, engine="jax", **options)
        return weights @ solution.x, solution

    return jax.grad(loss, (0, 1, 2), has_aux=True)


@pytest.fixture
def no_krylov(monkeypatch):
    monkeypatch.setattr(krylov, "factor", lambda *_: pytest.fail("The solve went to conjugate gradients."))


@pytest.mark.parametrize(("count", "width"), [(1, 2), (6, 3), (3, 20), (tridiagonal._LONGEST_CHAIN + 11, 2)])
def test_a_block_tridiagonal_solve(rng, count, width):
    diagonal, above = rng.normal(size=(2, count, width, width))
    diagonal, above[-1], f = diagonal @ diagonal.mT + 4 * width * np.eye(width), 0, rng.normal(size=(count, width))
    upper = np.roll(block_diag(*above), width, axis=1)

    @jax.jit
    def solve(diagonal):
        inverse, definite = tridiagonal.factor(diagonal, jnp.asarray(above))
        return inverse(f), definite

    x, definite = solve(diagonal)
    assert definite
    assert_close(x.ravel(), np.linalg.solve(block_diag(*diagonal) + upper + upper.T, f.ravel()), 1e-13)
    for k in range(count):
        assert not solve(
            np.where(np.arange(count)[:, None, None] == k, np.diag(np.r_[-1.0, np.full(width - 1, 99)]), diagonal)
        )[1]


def stored(M):
    """M as the engine gets it, with each entry in two parts, and with padding."""
    if not sp.issparse(M):
        return Diagonal(M) if M.ndim == 1 else Dense(M)
    M = M.tocoo()
    rows, columns = np.r_[M.row, M.row - M.shape[0], M.shape[0]], np.r_[M.col, M.col, 0]
    entries = np.r_[M.data / 4, 3 * M.data / 4, 5.0]
    return Sparse(entries, rows.astype(np.int32), columns.astype(np.int32), M.shape, Positions.of(M.row, M.col))


def band(rng, m, n, width):
    rows = np.repeat(np.arange(m), width)
    columns = np.minimum(np.repeat(rng.integers(n, size=m), width) + np.tile(np.arange(width), m), n - 1)
    return sp.csr_array((rng.normal(size=m * width), (rows, columns)), shape=(m, n))


def matrices(rng, kind, n):
    root, none = band(rng, n, n, 3), np.zeros((0, n))
    Q, diagonal, full = root.T @ root, rng.random(n), rng.normal(size=(2, n))
    arrow, tip = np.full(n, 0.03), np.eye(n)[0]
    return {
        "long rows": (Q, sp.vstack([band(rng, 20, n, 4), sp.csr_array(full)]).tocsr(), band(rng, 900, n, 2)),
        "dense rows": (sp.tril(2 * Q).tocsr() - sp.diags_array(Q.diagonal()), full, band(rng, 9, n, 3)),
        "separate blocks": (diagonal, sp.kron(sp.eye(n // 4), np.ones((1, 4)), format="csr"), sp.csr_array((3, n))),
        "a dense Q": (Q.toarray(), band(rng, 9, n, 3), full),
        "a chain": (
            diagonal,
            sp.eye_array(n, format="csr") - sp.eye_array(n, k=-1),
            sp.eye_array(n - 1, n, k=1).tocsr(),
        ),
        "no rows": (Q, none, none),
        "a border": (
            Q + sp.csr_array(np.outer(arrow, tip) + np.outer(tip, arrow) + 20 * np.diag(tip)),
            sp.csr_array(full),
            sp.hstack([band(rng, 150, n - 2, 2), rng.normal(size=(150, 2))]).tocsr(),
        ),
    }[kind]


@pytest.mark.usefixtures("no_krylov")
@pytest.mark.parametrize(
    "kind", ["long rows", "dense rows", "separate blocks", "a dense Q", "a chain", "no rows", "a border"]
)
def test_the_back_end_solves_its_system(rng, kind):
    n = 60
    order = rng.permutation(n)
    Q, A, G = (M[order] if M.ndim == 1 else M[:, order] for M in matrices(rng, kind, n))
    Q = Q if Q.ndim == 1 else Q[order]
    C, H = sp.vstack([sp.csr_array(A), sp.csr_array(G)]).toarray(), sp.csr_array(np.diag(Q) if Q.ndim == 1 else Q)
    weights, free = 10 ** rng.uniform(-2, 3, len(C)) * (rng.random(len(C)) < 0.9), rng.random(n) < 0.8
    diagonal, f, g = rng.uniform(0.1, 1, n), rng.normal(size=n), rng.normal(size=len(C))

    @jax.jit
    def solve(Q, C):
        Q, C = layouts.working_forms(Q, C)
        factor = backends.factor(System(Q, 2.0, diagonal, C, jnp.asarray(weights), jnp.asarray(free)), 0.0)
        return factor.solve(f, g, 0.0)[:2], factor.sound

    step, sound = solve(stored(Q), Rows(stored(A), stored(G)))
    K, dx = (H + H.T).toarray() + np.diag(diagonal) + C.T * weights @ C, np.zeros(n)
    dx[free] = np.linalg.solve(K[free][:, free], (f + C.T @ (weights * g))[free])
    assert sound
    assert_close(step, (dx, weights * (C @ dx - g)), 1e-9)


def test_the_blocks_do_not_widen_with_the_horizon(rng):
    none = ordering.Entries(*np.zeros((2, 0), int))
    for horizon in (20, 200, 5000):
        A = control(rng, horizon)["A"]
        block, width, long, _ = ordering.order(none, ordering.Entries(A.row, A.col), *A.shape)
        assert width <= 8 and long.sum() == 1 and np.bincount(block).max() <= width
        rows = A.tocsr()[~long][:300]
        assert max(np.ptp(block[columns]) for columns in np.split(rows.indices, rows.indptr[1:-1])) == 1
    scattered = ordering.Entries(*rng.integers(5000, size=(2, 20_000)))
    assert ordering.order(scattered, none, 0, 5000) is None


def test_a_variable_in_every_row_does_not_widen_the_blocks(rng):
    rows = sp.hstack([band(rng, 2000, 999, 2), np.ones((2000, 1))]).tocoo()
    found = ordering.order(ordering.Entries(*np.zeros((2, 0), int)), ordering.Entries(rows.row, rows.col), *rows.shape)
    assert found.width <= 3 and np.flatnonzero(found.border).tolist() == [999]


def test_which_patterns_are_factored(rng, monkeypatch):
    data, seen, solve = control(rng, 41), [], _layer.run
    A, n = data["A"], len(data["c"])
    coo, csr = BCOO.from_scipy_sparse(A), BCSR.from_scipy_sparse(A.tocsr())

    def spy(arguments, options, warm_start, settings):
        data = problem_of(arguments, settings)
        seen.append(layouts.is_banded(*layouts.working_forms(data.Q, data.C)))
        return solve(arguments, options, warm_start, settings)

    def is_factored(function, *arguments):
        seen.clear()
        jax.eval_shape(function, *arguments)
        return seen.pop()

    monkeypatch.setattr(_layer, "run", spy)
    assert is_factored(lambda: jaxqp.solve(**data))
    assert is_factored(lambda: jaxqp.solve(**data | {"A": coo}, max_iter=50))
    assert is_factored(lambda: jaxqp.solve(**data | {"A": csr}, max_iter=51))
    assert not is_factored(lambda A: jaxqp.solve(**data | {"A": A}), coo)
    assert is_factored(lambda: jaxqp.solve_least_squares(sp.eye(n), data["c"], A, data["b"]))
    x, signal = cp.Variable(n), cp.Parameter(n)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), [cp.diff(x) >= 0]), [signal], [x])
    assert is_factored(layer, data["c"])


@pytest.mark.usefixtures("no_krylov", "default_jax")
def test_a_batch_of_controllers_in_float32(rng):
    data = control(rng, 30)
    A, weights = data["A"], rng.normal(size=len(data["c"]))
    entries = (A.data * rng.uniform(0.99, 1.01, (6, A.nnz))).astype(np.float32)
    b = np.tile(data["b"], (6, 1))
    entries[4, 0], b[5] = np.nan, 1e3 * b[5]
    gradient, solution = jax.jit(jax.vmap(learnt(data, weights), (None, 0, 0)))(data["c"], b, entries)
    assert solution.status.tolist() == [Status.SOLVED] * 4 + [Status.INVALID_INPUT, Status.LEAST_SQUARES]
    assert solution.exact_derivative[:4].all() and solution.x.dtype == np.float32
    for k in range(4):
        x, expected = known_answer(data | {"A": sp.coo_array((entries[k].astype(float), A.coords))}, weights)
        assert_close((solution.x[k], [part[k] for part in gradient]), (x, expected), 1e-5)


@pytest.mark.usefixtures("no_krylov")
def test_it_opens_as_the_kernel_does(rng):
    data = control(rng, 8)
    costs = rng.normal(size=(40, len(data["c"])))

    def solve(engine):
        return jax.vmap(lambda c: jaxqp.solve(**data | {"c": c}, engine=engine))(costs)

    found, expected = solve("jax"), solve("kernel")
    assert np.mean(found.iterations == expected.iterations) >= 0.95 and found.exact_derivative.all()
    references = [piqp_solve(data | {"Q": sp.diags(data["Q"]), "c": c})[0] for c in costs]
    assert_close(found.x, np.array(references), 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("no_krylov")
def test_a_long_horizon_on_a_mesh(rng):
    data = control(rng, 3 * tridiagonal._LONGEST_CHAIN)
    weights, mesh = rng.normal(size=len(data["c"])), jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    costs = rng.normal(size=(2, len(weights)))
    given = (costs, np.tile(data["b"], (2, 1)), np.tile(data["A"].data, (2, 1)))
    step = jax.shard_map(jax.vmap(learnt(data, weights)), mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    gradient, solution = jax.jit(step)(*given)
    assert solution.exact_derivative.all()
    for k in range(2):
        expected = known_answer(data | {"c": costs[k]}, weights)
        assert_close((solution.x[k], [part[k] for part in gradient]), expected, 1e-6)


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_horizon(rng):
    def sizes(horizon):
        data = control(rng, horizon)
        text = jax.jit(lambda c: jaxqp.solve(**data | {"c": c}, engine="jax").x).lower(data["c"]).as_text()
        shapes = set(re.findall(r"tensor<([\dx]+)xf64>", text))
        return text.count("\n"), max(np.prod([int(size) for size in shape.split("x")]) for shape in shapes)

    (lines, numbers), (more_lines, more_numbers) = sizes(300), sizes(3000)
    assert more_lines < 1.05 * lines and more_numbers < 12 * numbers


@pytest.mark.slow
@pytest.mark.usefixtures("no_krylov")
def test_degenerate_problems_side_by_side(rng):
    """Each sample has five planted problems, with dependent rows, conflicts and a singular Q."""
    shapes = {"Q": (6, 6), "A": (2, 6), "G": (3, 6)}
    patterns = {name: sp.coo_array(np.kron(np.eye(5), np.ones(shape))) for name, shape in shapes.items()}
    positions = {name: jnp.asarray(np.c_[M.row, M.col]) for name, M in patterns.items()}

    @jax.jit
    def solve(data):
        forms = {name: BCOO((data[name], positions[name]), shape=M.shape) for name, M in patterns.items()}
        return jaxqp.solve(**data | forms, engine="jax")

    for _ in range(30):
        cases = [planted(rng, 6, 2, 3, boxed=True) for _ in range(5)]
        solution = solve({name: np.concatenate([case.data[name].ravel() for case in cases]) for name in cases[0].data})
        best = sum(case.x @ case.data["Q"] @ case.x / 2 + case.data["c"] @ case.x for case in cases)
        assert solution.success
        assert_close((solution.objective, solution.residual), (best, np.linalg.norm([c.chi for c in cases])), 1e-7)


def test_slight_negative_curvature_is_found():
    """Only the smoothest few of the eigenvectors curve downward."""

    def laplacian(middle):
        return stored(sp.diags_array([-1.0, middle, -1.0], offsets=[-1, 0, 1], shape=(2000, 2000)))

    none = Dense(np.zeros((0, 2000)))
    test = jax.jit(lambda Q: is_convex(equilibrate(Q, Rows(none, none)), 2.0**-52)[0])
    assert test(laplacian(2.0)) and not test(laplacian(1.9997))


@pytest.mark.parametrize("form", ["dense", "traced pattern"])
def test_a_bilinear_cost_is_not_convex_at_any_size(form):
    """It has no diagonal to be scaled by."""
    none, places = Dense(np.zeros((0, 2))), np.int32([0, 1])

    @jax.jit
    def test(entries):
        Q = Dense(jnp.fliplr(jnp.diag(entries))) if form == "dense" else Sparse(entries, places, 1 - places, (2, 2))
        return is_convex(equilibrate(Q, Rows(none, none)), 2.0**-52)[0]

    assert test(np.zeros(2))
    assert not any(test(np.full(2, sign * 10.0**power)) for sign in (-1, 1) for power in range(-200, 201, 50))


@pytest.mark.slow
@pytest.mark.usefixtures("no_krylov")
def test_the_short_step_method_factors_a_band(rng):
    data = control(rng, 4)
    solution = jaxqp.solve(**data, method="short_step", engine="jax")
    assert solution.status == Status.SOLVED
    assert_close(solution.x, piqp_solve(data | {"Q": sp.diags(data["Q"])})[0], 1e-6)


@pytest.mark.usefixtures("no_krylov")
def test_a_banded_Q_in_float32(rng):
    """Data that is narrower than the working dtype has its rounding weighed, tile by tile."""
    Q, x = sp.diags_array([-1.1, 3, -1.1], offsets=[-1, 0, 1], shape=(40, 40)), rng.uniform(-0.9, 0.9, 40)
    solution = jaxqp.solve_box(Q.astype(np.float32), (-Q @ x).astype(np.float32), engine="jax")
    assert solution.status == Status.SOLVED and solution.x.dtype == np.float32
    assert_close(solution.x, x, 1e-5)
