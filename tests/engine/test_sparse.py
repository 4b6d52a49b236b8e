"""The kernel's sparse back end: its forms, its reader of indices, its cache, and problems that only it can carry."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR
from problems import cast, planted, smooth, stack, wrong_claims
from references import assert_close, differences, direction, inner, piqp_solve

import jaxqp
from jaxqp import Status

solve = functools.partial(jaxqp.solve, engine="kernel")
N, M, P = 12, 3, 5
SHAPES = {"Q": (N, N), "A": (M, N), "G": (P, N)}


def random_pattern(rng):
    """For each matrix, the positions of a third of its entries. The diagonal is among them."""
    chosen = {}
    for name, shape in SHAPES.items():
        order = np.argsort(rng.random(shape) - np.eye(*shape), axis=None)[: shape[0] * shape[1] // 3]
        chosen[name] = np.stack(np.unravel_index(np.sort(order), shape), 1).astype(np.int32)
    return chosen


def on_pattern(rng, pattern):
    """A strictly convex and feasible problem, as dense arrays."""
    data, x = smooth(rng, N, M, P), rng.uniform(-0.4, 0.4, N)
    for name, shape in SHAPES.items():
        data[name] = np.zeros(shape)
        data[name][*pattern[name].T] = rng.normal(size=len(pattern[name]))
    data["Q"] += (0.3 - np.linalg.eigvalsh(data["Q"] + data["Q"].T)[0] / 2) * np.eye(N)
    return data | {"b": data["A"] @ x, "h": data["G"] @ x + rng.uniform(0.1, 1, P)}


def stored(data, pattern):
    """With only the entries of the pattern in place of each matrix."""
    return data | {name: np.asarray(data[name])[*at.T] for name, at in pattern.items()}


def assembled(data, pattern):
    return data | {name: BCOO((data[name], at), shape=SHAPES[name]) for name, at in pattern.items()}


def gradient_and_solution(data, pattern):
    def loss(data):
        solution = solve(**assembled(data, pattern))
        y = jnp.where(solution.status == Status.SOLVED.value, solution.y, 0)  # in a conflict, y is not unique
        return jnp.sin(solution.x).sum() + jnp.sin(y).sum() + solution.objective, solution

    return jax.grad(loss, has_aux=True)(data)


for_one = jax.jit(gradient_and_solution)
for_batch = jax.jit(jax.vmap(gradient_and_solution))


def sample(tree, index):
    return jax.tree.map(lambda a: np.asarray(a)[index], tree)


def assert_agrees_with_piqp(solution, data, tolerance=1e-7):
    assert solution.status == Status.SOLVED, solution.message
    assert_close(solution.x, piqp_solve(data)[0], tolerance)


def with_dense_rows(matrix):
    return BCOO.fromdense(matrix, n_dense=1)


def with_batched_rows(matrix):
    return BCOO.fromdense(matrix, n_batch=1)


@pytest.mark.parametrize(
    "forms",
    [
        (BCOO.fromdense, BCSR.fromdense, scipy.sparse.csc_array),
        (scipy.sparse.csr_matrix, np.asarray, np.asarray),
        (np.asarray, scipy.sparse.coo_array, np.asarray),
        (np.diag, np.asarray, BCSR.fromdense),
        pytest.param((BCSR.fromdense, with_dense_rows, with_batched_rows), marks=pytest.mark.slow),
    ],
    ids=["all", "Q", "A", "diagonal and G", "blocks"],
)
def test_any_mix_of_forms_gives_the_dense_answer(rng, forms):
    data = on_pattern(rng, random_pattern(rng))
    if forms[0] is np.diag:
        data["Q"] *= np.eye(N)
    solution = solve(**data | {name: form(data[name]) for name, form in zip("QAG", forms, strict=True)})
    assert_agrees_with_piqp(solution, data)
    assert_close(solution[:6], solve(**data)[:6], 1e-11)


@pytest.mark.parametrize("patterns", ["one", "different", "all but the last alike"])
def test_a_batch_with_traced_indices_gives_the_dense_answer_and_gradient(rng, patterns):
    first = random_pattern(rng)
    alike = {"one": 11, "different": 1, "all but the last alike": 10}[patterns]
    indices = [first] * alike + [random_pattern(rng) for _ in range(11 - alike)]
    problems = [on_pattern(rng, pattern) for pattern in indices]
    found, expected = (
        for_batch(stack(list(map(stored, problems, indices))), stack(indices)),
        for_batch(stack(problems), {}),
    )
    for k, (data, pattern) in enumerate(zip(problems, indices, strict=True)):
        (gradient, solution), (dense_gradient, dense) = sample((found, expected), k)
        assert_agrees_with_piqp(solution, data)
        assert_close((gradient, solution[:6]), (stored(dense_gradient, pattern), dense[:6]), 1e-10)


def test_the_gradient_of_stored_entries_agrees_with_differences(rng):
    for _ in range(5):
        pattern = random_pattern(rng)
        data = stored(on_pattern(rng, pattern), pattern)

        def loss(data, pattern=pattern):
            solution = jax.device_get(for_one(data, pattern)[1])
            return np.sin(solution.x).sum() + np.sin(solution.y).sum() + solution.objective

        for name in "QAG":
            along = jax.tree.map(np.zeros_like, data) | {name: direction(rng, data[name])}
            assert_close(inner(for_one(data, pattern)[0], along), differences(loss, data, along, 1e-6), 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_conflicts_and_options_work_as_for_dense_data(rng, dtype):
    pattern, batch = random_pattern(rng), []
    for k in range(67):
        data, rows = on_pattern(rng, pattern), M + P
        conflict, penalty, softness, smoothing, two_sided, warm = (k >> np.arange(6)) & 1
        data["b"][0] += 20 * conflict
        data["penalty"] = np.where(rng.random(rows) < 0.5 * penalty, rng.uniform(0.1, 1, rows), np.inf)
        data["softness"] = (rng.random(rows) < 0.5 * softness) * rng.uniform(0.1, 1, rows)
        data["h_lower"] = data["h"] - (1.2 if two_sided else np.inf)
        batch.append(
            data | {"smoothing": 0.01 * smoothing, "warm_start": rng.normal(size=N) if warm else np.full(N, np.nan)}
        )
    batch = cast(batch, dtype)
    gradient, solution = for_batch(stack([stored(data, pattern) for data in batch]), stack([pattern] * 67))
    dense_gradient, dense = for_batch(stack(batch), {})
    np.testing.assert_array_equal(solution.status, dense.status)
    assert set(solution.status.tolist()) == {Status.SOLVED, Status.LEAST_SQUARES}
    # x jumps when a hard row of a conflict turns soft, so there is no derivative to compare.
    jumps = (stack(batch)["softness"] == 0) & (np.asarray(dense.status) == Status.LEAST_SQUARES)[:, None]
    for found in (gradient, dense_gradient):
        found["softness"] = np.where(jumps, 0, found["softness"])
    tolerance = np.finfo(dtype).eps ** 0.5
    for k in range(67):
        assert_close(sample(solution.x, k), sample(dense.x, k), tolerance)
        assert_close(sample(gradient, k), stored(sample(dense_gradient, k), pattern), 10 * tolerance)


def test_a_warm_start_saves_steps(rng):
    pattern = random_pattern(rng)
    data = stack([stored(on_pattern(rng, pattern), pattern) for _ in range(11)])
    cold = for_batch(data, stack([pattern] * 11))[1]
    warm = jax.vmap(lambda data, guess: solve(**assembled(data, pattern), warm_start=guess))(data, cold)
    assert warm.success.all() and 2 * warm.iterations.sum() < cold.iterations.sum()
    assert_close(warm.x, cold.x, 1e-12)


def test_degenerate_problems_with_known_answers(rng):
    cases = stack([planted(rng, N, M, P, spread=3) for _ in range(203)])
    everywhere = {name: np.argwhere(np.ones(shape)) for name, shape in SHAPES.items()}

    def one(data):
        return solve(**assembled(data | {name: data[name].ravel() for name in SHAPES}, everywhere))

    for solution in jax.jit(lambda data: (jax.vmap(one)(data), jax.lax.map(one, data)))(cases.data):
        assert solution.success.mean() > 0.98 and not wrong_claims(cases, solution).any()


def second_differences(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def test_slight_negative_curvature_is_not_convex():
    """The margin for rounding is 1e-4 of the diagonal, which is 2 here, and the least eigenvalue is 2.5e-6."""
    n = 2000
    for shift, status in ((2e-6, Status.SOLVED), (2.1e-4, Status.NOT_CONVEX)):
        Q = second_differences(n) - shift * scipy.sparse.eye_array(n)
        assert solve(Q, np.ones(n), lb=-1.0, ub=1.0).status == status


def test_a_few_dense_rows_and_columns_at_large_n(rng):
    """A factor that they filled would have 2e8 entries, and conjugate gradients do not reach these digits."""
    n = 20_000
    first = scipy.sparse.coo_array((rng.normal(size=n) / n, (np.zeros(n, int), np.arange(n))), shape=(n, n))
    Q = second_differences(n) + 1e-3 * scipy.sparse.eye_array(n) + first + first.T
    G = scipy.sparse.hstack([-np.ones((n // 2, 1)), scipy.sparse.eye_array(n // 2, n - 1)])
    A, x, tight = rng.normal(size=(3, n)), rng.uniform(-1, 0.5, n), np.flatnonzero(rng.random(n // 2) < 0.2)
    z = np.zeros(n // 2)
    z[tight] = rng.uniform(0.5, 1, len(tight))
    solution = solve(Q, -(Q @ x + A.T @ np.ones(3) + G.T @ z), A, A @ x, G, G @ x + (z == 0))
    assert solution.status == Status.SOLVED
    assert_close(solution[:3], (x, np.ones(3), z), 1e-9)


@pytest.mark.parametrize(
    ("n", "length"), [(420_000, 6000), pytest.param(2_000_000, 8000, marks=pytest.mark.slow, id="millions")]
)
def test_long_rows_whose_indices_add_up_to_more_than_32_bits_hold(rng, n, length):
    """The ordering hashes a row by that sum, unless the row has over 10√n entries and is set aside as dense.

    An overflow crashes the larger case.
    """
    A = scipy.sparse.csr_array((np.ones(n), (np.arange(n) // length, np.arange(n))))
    c = rng.normal(size=(n // length, length))
    solution = solve(1.0, c.ravel(), A, 1.0)
    assert solution.status == Status.SOLVED
    assert_close(solution.x, np.ravel(c.mean(1, keepdims=True) + 1 / length - c), 1e-9)


@pytest.mark.parametrize(
    ("n", "entries", "dense_rows", "words"),
    [
        (10, 2**29 - 20, 0, "too large for the kernel.*A stores 536,870,892.*engine='jax'"),
        (2**28, 1, 0, "too large for the kernel.*268,435,457 variables and rows"),
        (2**20, 1, 2**9, "G stores 536,870,912. A dense matrix beside a sparse one counts as full"),
        (10, 2**30, 0, "A is too large for a sparse matrix.*1,073,741,824 stored entries.*Operator"),
        (2**31, 1, 0, r"A is too large for a sparse matrix: it has shape \(1, 2147483648\)"),
    ],
)
def test_a_problem_too_large_for_the_indices_is_refused_before_it_takes_memory(n, entries, dense_rows, words):
    def run(c, values, indices, G):
        return solve(1.0, c, BCOO((values, indices), shape=(1, n)), 1.0, G, 1.0).x

    def lower(entries):
        shapes = [(n,), float], [(entries,), float], [(entries, 2), np.int32], [(dense_rows, n), float]
        return jax.jit(run).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))

    with pytest.raises(ValueError, match=words):
        lower(entries)
    if entries == 2**29 - 20:  # With 11 unknowns and Q's 10 entries, that is one too many.
        assert "jaxqp" in lower(entries - 1).as_text()


def test_a_grid_whose_factor_has_wide_blocks(rng):
    side = 12
    line = second_differences(side)
    Q, n = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line), side**3
    data = {"Q": Q, "c": 3 * rng.normal(size=n), "lb": -np.ones(n), "ub": np.ones(n)}
    data |= {"A": scipy.sparse.random_array((40, n), density=0.01, rng=rng), "b": np.zeros(40)}
    assert_agrees_with_piqp(solve(**data), data, 1e-6)
    lanes = jax.vmap(lambda c: solve(**data | {"c": c}))(np.stack([data["c"], -data["c"]] * 3))
    assert_close(lanes.x, np.outer([1, -1] * 3, solve(**data).x), 1e-11)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csr_array.toarray], ids=["sparse", "dense"])
def test_an_unstable_plant_whose_states_grow_to_1e4(form):
    """The input is too weak to hold the plant, so it brakes at its limit throughout."""
    steps, plant, lever, start = 50, np.array([[1.2, 0.1], [0, 1.1]]), np.array([[0.0], [0.1]]), np.array([1.0, 1.5])
    dynamics = scipy.sparse.eye_array(2 * steps) - scipy.sparse.kron(scipy.sparse.eye_array(steps, k=-1), plant)
    A = scipy.sparse.hstack([dynamics, -scipy.sparse.kron(scipy.sparse.eye_array(steps), lever)])
    Q, limit = scipy.sparse.diags_array(np.repeat([1, 1, 0.1], steps)), np.repeat([np.inf, np.inf, 1], steps)
    states = [start]
    for _ in range(steps):
        states.append(plant @ states[-1] - lever[:, 0])
    assert 1e4 < np.max(states) < 1e5
    b = np.r_[plant @ start, np.zeros(2 * steps - 2)]
    solution = solve(form(Q.tocsr()), np.zeros(3 * steps), form(A.tocsr()), b, lb=-limit, ub=limit)
    assert solution.status == Status.SOLVED, solution.message
    np.testing.assert_allclose(solution.x, np.r_[np.ravel(states[1:]), -np.ones(steps)], rtol=1e-9)


@pytest.mark.slow
def test_past_the_limit_on_the_factor_conjugate_gradients_take_over(rng):
    """No order helps a random graph: this one's factor would have about 1e8 entries."""
    n = 30_000
    edges = scipy.sparse.coo_array((rng.uniform(-1, 1, 6 * n), rng.integers(n, size=(2, 6 * n))), shape=(n, n))
    Q, A = edges + edges.T + 8 * scipy.sparse.eye_array(n), scipy.sparse.random_array((20, n), density=1e-3, rng=rng)
    held = rng.random(n) < 0.2
    x = rng.uniform(0.5, 1, n) * ~held
    c = held * rng.uniform(0.5, 1, n) - Q @ x - A.T @ np.ones(20)

    @jax.jit
    def run(Q, b):
        def loss(b):
            solution = solve(Q, c, A, b, lb=0.0)
            return solution.objective + solution.x.sum(), solution

        return jax.grad(loss, has_aux=True)(b)

    gradient, solution = run(BCOO.from_scipy_sparse(Q), A @ x)
    assert solution.status == Status.SOLVED, solution.message
    assert_close(solution[:2], (x, np.ones(20)), 1e-9)
    K = scipy.sparse.block_array([[Q.tocsr()[~held][:, ~held], A.tocsr()[:, ~held].T], [A.tocsr()[:, ~held], None]])
    adjoint, failed = scipy.sparse.linalg.minres(K, np.r_[np.ones((~held).sum()), np.zeros(20)], rtol=1e-14)
    assert not failed
    assert_close(gradient, adjoint[-20:] - 1, 1e-7)
    assert run(BCOO.from_scipy_sparse(Q - 4 * scipy.sparse.eye_array(n)), A @ x)[1].status == Status.NOT_CONVEX


def test_a_slow_factor_takes_over_where_conjugate_gradients_fail(rng):
    """A random graph makes the factor slow, and a stiff chain of second differences is too much for the alternative."""
    n = 3000
    edges = scipy.sparse.coo_array((rng.uniform(-1, 1, 4 * n), rng.integers(n, size=(2, 4 * n))), shape=(n, n))
    easy, x = edges + edges.T + 8 * scipy.sparse.eye_array(n), rng.normal(size=n)
    for Q in (easy, easy + 1e10 * second_differences(n) @ second_differences(n)):
        solution = solve(Q, -(Q @ x))
        assert solution.status == Status.SOLVED and solution.exact_derivative, solution.message
        assert_close(solution.x, x, 1e-5)


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_a_convex_fit_with_huge_multipliers_meets_a_tight_tol(rng, tol):
    """The rows' condition number is near n², and the multipliers are some 1e5 times the data."""
    n = 2000
    target = np.sin(np.linspace(0, 3, n)) + 0.01 * rng.normal(size=n)
    G = scipy.sparse.csr_array(second_differences(n))[1:-1]
    s = jax.device_get(solve(1.0, -target, G=G, h=0.0, tol=tol))
    assert s.z.max() > 1e4 and s.z.min() >= 0 and s.iterations < 80
    assert max((G @ s.x).max(), np.abs(s.x - target + G.T @ s.z).max(), abs(s.x @ (s.x - target))) <= tol


def test_more_patterns_than_the_cache_holds_from_several_threads(rng):
    patterns = [random_pattern(rng) for _ in range(88)]
    for k in range(1, 88, 2):  # a twin that differs only in the last index
        patterns[k] = jax.tree.map(np.copy, patterns[k - 1])
        patterns[k]["G"][-1, 1] = np.setdiff1d(np.arange(N), [j for i, j in patterns[k]["G"] if i == P - 1])[0]
    problems = [on_pattern(rng, pattern) for pattern in patterns]
    expected = np.concatenate([for_batch(stack(problems[k : k + 11]), {})[1].x for k in range(0, 88, 11)])

    def find(k):
        return np.asarray(for_one(stored(problems[k], patterns[k]), patterns[k])[1].x)

    order = np.r_[np.arange(88), rng.integers(88, size=1000), np.repeat(np.arange(88), 6)]
    find(0)
    with ThreadPoolExecutor(6) as threads:
        assert_close(np.stack(list(threads.map(find, order))), expected[order], 1e-10)


def wild_indices(rng, shape, count, dtype):
    """Unsorted and repeated, with a share that is negative, just out of range, or as far out as the dtype goes."""
    info, columns = np.iinfo(dtype), []
    for size in shape:
        far = [info.min, info.min + 1, info.min + size, info.max, info.max - size, 2**31, 2**32, 2**32 + 1, -(2**32)]
        odd = [k for k in [*range(-size - 2, 0), size, size + 1, *far] if info.min <= k <= info.max]
        unusual = rng.random(count) < rng.choice([0, 0.1, 0.5, 1])
        columns.append(
            np.where(unusual, rng.choice(np.array(odd, dtype), count), rng.integers(size, size=count, dtype=dtype))
        )
    return np.stack(columns, 1)


def by_the_rule(entries, indices, shape):
    """Repeats add up, a negative index counts from the end, and one out of range is padding."""
    matrix = np.zeros(shape)
    for entry, (i, j) in zip(entries, indices.tolist(), strict=True):
        if -shape[0] <= i < shape[0] and -shape[1] <= j < shape[1]:
            matrix[i, j] += entry
    return matrix


@pytest.mark.parametrize(
    "dtype",
    [
        *(np.int32, np.int64, np.uint8),
        *(pytest.param(dtype, marks=pytest.mark.slow) for dtype in (np.int8, np.int16, np.uint32, np.uint64)),
    ],
)
def test_wild_indices_mean_what_they_mean_to_jax(rng, dtype):
    for trial in range(60):
        patterns = [{name: wild_indices(rng, shape, 40, dtype) for name, shape in SHAPES.items()} for _ in range(11)]
        patterns = patterns[:1] * 11 if trial % 2 else patterns
        for pattern in patterns:
            pattern["Q"][:N] = np.arange(N)[:, None]
            pattern["Q"][N] = 1, 0  # so that it is not upper triangular
        data = stack([smooth(rng, N, M, P) for _ in range(11)]) | {name: rng.normal(size=(11, 40)) for name in SHAPES}
        data["Q"][:, :N] += 20
        pattern = stack(patterns)
        dense = {
            name: np.stack([by_the_rule(*pair, shape) for pair in zip(data[name], pattern[name], strict=True)])
            for name, shape in SHAPES.items()
        }
        if dtype == np.int32:  # JAX itself wraps wider indices around
            assert_close(to_dense(data, pattern), dense, 1e-14)
        (gradient, solution), (dense_gradient, expected) = jax.device_get(
            (for_batch(data, pattern), for_batch(data | dense, {}))
        )
        np.testing.assert_array_equal(solution.status, expected.status)
        assert solution.success.all()
        assert_close(solution.x, expected.x, 1e-9)
        for name, shape in SHAPES.items():
            for k in np.flatnonzero(expected.status == Status.SOLVED):
                along = rng.normal(size=40)
                change = np.vdot(dense_gradient[name][k], by_the_rule(along, pattern[name][k], shape))
                assert_close(gradient[name][k] @ along, change, 1e-6)


@jax.jit
@jax.vmap
def to_dense(data, pattern):
    return {name: assembled(data, pattern)[name].todense() for name in SHAPES}


def test_wild_compressed_rows_mean_what_they_mean_to_jax(rng):
    @jax.jit
    def both(data, entries, columns, starts):
        G = BCSR((entries, columns, starts), shape=(P, N))
        return [solve(**data | {"G": form}) for form in (G, G.todense())]

    for _ in range(100):
        starts = np.r_[0, np.sort(rng.integers(21, size=P))].astype(np.int32)
        columns = wild_indices(rng, (N,), 20, np.int32)[:, 0]
        solution, expected = both(smooth(rng, N, M, P), rng.normal(size=20), columns, starts)
        assert solution.status == expected.status and solution.success
        assert_close(solution.x, expected.x, 1e-9)


def test_padding_may_hold_anything_and_a_matrix_may_hold_nothing():
    padding = BCOO((np.array([np.nan, np.inf, 2.0]), np.array([[2, 0], [0, -3], [-1, -1]])), shape=(2, 2))
    nothing = BCOO((np.zeros(0), np.zeros((0, 2), np.int32)), shape=(2, 2))
    solution = solve(padding, [1.0, -1.0], nothing, 0.0, padding, 0.5, lb=-1.0)
    assert solution.status == Status.SOLVED
    assert_close((solution.x, solution.objective), (np.array([-1, 0.25]), -1.1875), 1e-14)
    assert solve(nothing, [1.0, -1.0], nothing, 1.0, nothing, 0.5, -1.0, 1.0).status == Status.LEAST_SQUARES
