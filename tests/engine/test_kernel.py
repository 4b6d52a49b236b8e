"""The kernel as native code: its widths, layouts, threads and memory."""

import functools
import os
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from awkward import awkward, mistakes
from compiled import MACHINES, on_rubbish
from jax.experimental.sparse import BCOO
from problems import cast, planted, smooth, stack, wrong_claims
from references import assert_close, is_finite, piqp_solve

import jaxqp
from jaxqp import Status
from jaxqp._binding import engines
from jaxqp._compiler import build, machine

solve = functools.partial(jaxqp.solve, engine="kernel")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def in_new_process(function, *args, **environment):
    """Call a function of this file, with the settings of `conftest`."""
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    code = f"""
import conftest, jax, test_kernel
jax.config.update("jax_disable_most_optimizations", True)
test_kernel.{function.__name__}(*{args!r})
"""
    environment = os.environ | {"PYTHONPATH": path} | environment
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


def as_sparse(data):
    """With every entry of the matrices stored."""
    matrices = {name: data[name] for name in "QAG" if name in data}
    return data | {k: BCOO((M.ravel(), np.argwhere(np.ones(M.shape))), shape=M.shape) for k, M in matrices.items()}


def gradient_and_solution(data, weights=1.0, sparse=False):
    def loss(data):
        solution = solve(**as_sparse(data) if sparse else data)
        return jnp.sum(weights * solution.x), solution

    return jax.grad(loss, has_aux=True)(data)


for_one = jax.jit(gradient_and_solution, static_argnums=2)
for_batch = jax.jit(jax.vmap(gradient_and_solution, (0, 0, None)), static_argnums=2)


def sample(tree, index):
    return jax.tree.map(lambda a: np.asarray(a)[index], tree)


def assert_identical(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


def built_around_x(rng, n, m, diagonal):
    """The data, x, and the gradient of sum(x) for c. A fifth of x is on its bound, and half of G's rows are tight."""
    root, C, x = rng.normal(size=(n, 8)), rng.normal(size=(m, n)) / n**0.5, rng.uniform(0.5, 1, n)
    held, live, rows = rng.permutation(n) < n // 5, np.arange(m) < m - m // 4, m // 2
    Q = np.diag(rng.uniform(1, 2, n)) + (0 if diagonal else root @ root.T / 8)
    x[held] = 0
    c, d = held * rng.uniform(0.5, 1, n) - Q @ x - C.T @ (live * rng.uniform(0.5, 1, m)), C @ x + ~live
    data = {"Q": np.diag(Q) if diagonal else Q, "c": c, "lb": np.zeros(n)}
    data |= {"A": C[:rows], "b": d[:rows], "G": C[rows:], "h": d[rows:]}
    face, gradient = C[live][:, ~held], np.zeros(n)
    K = np.block([[Q[~held][:, ~held], face.T], [face, np.zeros((len(face),) * 2)]])
    gradient[~held] = -np.linalg.solve(K, np.r_[np.ones(face.shape[1]), np.zeros(len(face))])[: face.shape[1]]
    return data, x, gradient


def check_size(n, m, diagonal, batch=1):
    rng = np.random.default_rng(0)
    data, x, expected = stack([built_around_x(rng, n, m, diagonal) for _ in range(batch)])

    def loss(c, data):
        solution = solve(**data | {"c": c})
        return solution.x.sum(), solution

    gradient, solution = on_rubbish(jax.jit(jax.vmap(jax.grad(loss, has_aux=True))), data["c"], data)
    assert (solution.status == Status.SOLVED).all() and solution.exact_derivative.all(), solution.message
    assert_close((solution.x, gradient), (x, expected), 1e-10)


def check_width(width):
    """With every address checked, which ends the process if one is wrong."""
    machine.host, engines.build = lambda: MACHINES[width], functools.partial(build.build, checked=True)
    rng = np.random.default_rng(0)
    known = stack([awkward(rng, 9, np.float64) for _ in range(43)])

    def loss(vectors, known, sparse):
        solution = solve(**(as_sparse(known.data) if sparse else known.data) | vectors)
        return known.weights @ solution.x, solution

    @jax.jit
    def in_each_layout(known):
        def one(known, sparse):
            return jax.grad(loss, has_aux=True)({name: known.data[name] for name in "cbh"}, known, sparse)

        forms = [functools.partial(one, sparse=sparse) for sparse in (False, True)]
        return [result for form in forms for result in (jax.vmap(form)(known), jax.lax.map(form, known))]

    for gradient, solution in jax.device_get(on_rubbish(in_each_layout, known)):
        assert solution.success.mean() > 0.9 and solution.exact_derivative.mean() > 0.8
        assert not np.any(mistakes(known, gradient, solution))
    check_size(29, 9, diagonal=True, batch=11)
    check_size(601, 9, diagonal=False)


@pytest.mark.slow
@pytest.mark.parametrize("width", MACHINES)
def test_each_width_gives_the_known_answers(width):
    in_new_process(check_width, width)


def check_addresses():
    engines.build = functools.partial(build.build, checked=True)
    data, x, expected = stack([built_around_x(np.random.default_rng(k), 7, 4, False) for k in range(11)])
    for sparse in (False, True):
        gradient, solution = on_rubbish(for_batch, data, np.ones(11), sparse)
        assert_close((solution.x, gradient["c"]), (x, expected), 1e-10)


def test_a_dense_and_a_sparse_solve_use_no_bad_address():
    in_new_process(check_addresses)


@pytest.mark.parametrize(
    ("sparse", "lanes"),
    [(False, True), *(pytest.param(*p, marks=pytest.mark.slow) for p in [(False, False), (True, True), (True, False)])],
)
def test_a_training_step_is_emitted_for_arm64(rng, monkeypatch, sparse, lanes):
    kernels, arm = [], machine.Machine("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    monkeypatch.setattr(machine, "host", lambda: arm)
    monkeypatch.setattr(engines, "cached", lambda _, make, __: kernels.append(make()) or "")
    step = jax.vmap(lambda data: gradient_and_solution(data, sparse=sparse)[0])
    jax.jit(step).lower(stack([smooth(rng)] * (9 if lanes else 1)))
    assert [kernel.lanes for kernel in kernels] == [2 if lanes else 1] * 2
    assert all(int.from_bytes(kernel.code[18:20], "little") == 183 for kernel in kernels)  # ELF's EM_AARCH64


@pytest.mark.parametrize(
    ("n", "m", "diagonal", "batch"),
    [
        (37, 11, True, 1),
        (37, 22, True, 9),
        (613, 150, False, 3),
        (1213, 603, True, 1),
        pytest.param(599, 300, False, 1, marks=pytest.mark.slow),
        pytest.param(600, 400, True, 1, marks=pytest.mark.slow),
    ],
)
def test_each_way_to_factor_gives_the_known_answer(n, m, diagonal, batch):
    """A diagonal Q with few rows takes the Schur complement. A lone matrix of order 600 goes to LAPACK."""
    check_size(n, m, diagonal, batch)


def test_a_large_Q_is_tested_for_convexity(rng):
    root = rng.normal(size=(613, 300))
    x, Q = rng.uniform(-1, 1, 613), root @ root.T / 300
    singular, indefinite = (solve(Q - shift * np.eye(613), -Q @ x, lb=-1.0, ub=1.0) for shift in (0, 3e-4))
    assert (singular.status, indefinite.status) == (Status.SOLVED, Status.NOT_CONVEX)
    assert_close(Q @ singular.x, Q @ x, 1e-8)


def troublemakers(rng, count):
    """In turn: invalid, not convex, unbounded, conflicting, and badly scaled."""
    batch = [smooth(rng) for _ in range(count)]
    for k, data in enumerate(batch):
        if k % 5 == 0:
            data["A"][0, 0] = np.nan
        elif k % 5 == 1:
            data["Q"] *= -1
        elif k % 5 == 2:
            data["Q"][0] = data["Q"][:, 0] = data["A"][:, 0] = data["G"][:, 0] = 0
            data["c"][0], data["ub"][0] = -1, np.inf
        else:
            data |= planted(rng, 6, 2, 3, conflict=k % 5 == 3, spread=12 * (k % 5 == 4)).data
    return stack(batch)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_sample_does_not_depend_on_its_neighbours(rng, sparse):
    good, bad, ones = stack([smooth(rng) for _ in range(43)]), troublemakers(rng, 43), np.ones(43)
    apart = [for_batch(data, ones, sparse) for data in (good, bad)]
    assert (apart[0][1].status == Status.SOLVED).all()
    assert set(apart[1][1].status.tolist()) >= set(Status) - {Status.INACCURATE}
    both, expected = (jax.tree.map(lambda *parts: np.concatenate(parts), *pair) for pair in ((good, bad), apart))
    for _ in range(5):
        chosen = rng.permutation(86)[:43]
        gradient, solution = for_batch(sample(both, chosen), ones, sparse)
        known_gradient, known = sample(expected, chosen)
        assert_identical((solution[:3], solution[6:]), (known[:3], known[6:]))
        assert_close(gradient, known_gradient, 1e-14)


def with_trait(data, trait):
    """The data for jaxqp, and the same problem as PIQP takes it."""
    Q, A, b, G, h = (data[name] for name in "QAbGh")
    held = {"lb": np.r_[0, data["lb"][1:]], "ub": np.r_[0, data["ub"][1:]]}
    repeated = {"A": np.r_[A[:-1], 2 * A[:1]], "b": np.r_[b[:-1], 2 * b[0]]}
    own, plain = {
        "plain": ({}, {}),
        "diagonal": ({"Q": np.diag(Q)}, {"Q": np.diag(np.diag(Q))}),
        "two-sided": ({"h_lower": h - 1.2}, {"G": np.r_[G, -G], "h": np.r_[h, 1.2 - h]}),
        "fixed": (held, held),
        "repeated": (repeated, repeated),
        "mask": ({"lb": held["lb"], "c": np.r_[1e20, data["c"][1:]]}, held),
    }[trait]
    return data | own, data | plain


@pytest.mark.parametrize(
    "trait",
    [
        "plain",
        "fixed",
        "repeated",
        "mask",
        *(pytest.param(t, marks=pytest.mark.slow) for t in ("diagonal", "two-sided")),
    ],
)
def test_the_tableau_finds_the_faces_that_a_factor_finds(rng, trait):
    """This shape opens with a tableau, unless it has a softness."""
    batch, references = zip(*(with_trait(smooth(rng, 11, 3, 7), trait) for _ in range(21)), strict=True)
    lanes = jax.jit(jax.vmap(lambda data: solve(**data)))(stack(batch))
    assert_close(lanes.x, np.array([piqp_solve(data)[0] for data in references]), 1e-6)
    factored = jax.jit(jax.vmap(lambda data: solve(**data, softness=0.0)))(stack(batch))
    assert trait == "mask" or np.mean(lanes.iterations == factored.iterations) >= 0.95
    assert lanes.exact_derivative.all()


def test_lanes_agree_with_single_problems(rng):
    cases = stack([planted(rng, 6, 2, 3, spread=4) for _ in range(43)])
    lanes = for_batch(cases.data, np.ones(43), False)[1]
    single = stack([for_one(sample(cases.data, k), 1.0, False)[1] for k in range(43)])
    assert_identical(lanes.status, single.status)
    assert lanes.success.all() and not wrong_claims(cases, lanes).any() and not wrong_claims(cases, single).any()

    data = stack([smooth(rng) for _ in range(43)])
    gradient, lanes = for_batch(data, np.ones(43), False)
    known_gradient, single = stack([for_one(sample(data, k), 1.0, False) for k in range(43)])
    assert_close((gradient, lanes[:6]), (known_gradient, single[:6]), 1e-11)


@pytest.mark.parametrize("shared", ["QAG", "A"])
def test_the_gradient_of_a_shared_matrix_is_the_sum(rng, shared):
    data = stack([smooth(rng) for _ in range(43)])
    common = {name: data[name][0] for name in shared}
    own = {name: value for name, value in data.items() if name not in common}

    def loss(common):
        solution = jax.vmap(lambda own: solve(**common, **own))(own)
        return solution.x.sum(), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(common)
    each, expected = for_batch(own | stack([common] * 43), np.ones(43), False)
    assert solution.success.all()
    assert_close((solution.x, solution.status), (expected.x, expected.status), 1e-13)
    assert_close(gradient, {name: each[name].sum(0) for name in shared}, 1e-12)


def test_nested_batches_that_share_different_arguments(rng):
    data = smooth(rng)
    Qs, cs = stack([smooth(rng)["Q"] for _ in range(3)]), rng.normal(size=(6, 5))
    hs = data["h"] + rng.random((2, 3, 3))

    def one(Q, c, h):
        return solve(**data | {"Q": Q, "c": c, "h": h}).x

    x = jax.jit(jax.vmap(jax.vmap(jax.vmap(one, (None, 1, None)), (0, None, 0)), (None, None, 0)))(Qs, cs, hs)
    for i, j, k in np.ndindex(2, 3, 5):
        assert_close(x[i, j, k], piqp_solve(data | {"Q": Qs[j], "c": cs[:, k], "h": hs[i, j]})[0], 1e-7)


@pytest.mark.parametrize(("dtype", "form"), [(np.float64, "dense"), (np.float32, "diagonal"), (np.float64, "sparse")])
def test_hostile_values_get_a_status(rng, dtype, form):
    info, count = np.finfo(dtype), 403
    finite = [0.0, info.smallest_subnormal, info.tiny, info.tiny**0.5, info.max**0.5, info.max]
    hostile = np.array([np.nan, np.inf, -np.inf, *finite, *np.negative(finite)], dtype)
    data = stack([smooth(rng, 7, 1, 2) for _ in range(count)])
    data |= {"h_lower": data["h"] - 2, "softness": np.zeros((count, 3)), "penalty": np.full((count, 3), np.inf)}
    data |= {"smoothing": np.zeros(count)} | ({"Q": np.ones((count, 7))} if form == "diagonal" else {})
    data, guess = cast(data, dtype), rng.choice(hostile, (count, 7))
    for k in range(count):
        for name in rng.choice(list(data), rng.integers(1, 4)):
            values = data[name].reshape(count, -1)[k]
            values[rng.random(len(values)) < rng.choice([0.2, 1])] = rng.choice(hostile)

    def one(arguments):
        def loss(c):
            solution = solve(**(as_sparse(arguments) if form == "sparse" else arguments) | {"c": c})
            return solution.x.sum(), solution

        return jax.grad(loss, has_aux=True)(arguments["c"])

    def anywhere(test, names):
        return np.any([test(data[name]).reshape(count, -1).any(1) for name in names], 0)

    broken = anywhere(np.isnan, data) | anywhere(np.isinf, ["Q", "A", "b", "G", "softness", "smoothing"])
    both = jax.jit(lambda data: (jax.vmap(one)(data), jax.lax.map(one, data)))
    for gradient, solution in both(data | {"warm_start": guess}):
        x, status = np.asarray(solution.x), np.asarray(solution.status)
        valid = status != Status.INVALID_INPUT
        assert np.isin(status, list(Status)).all() and (status == Status.SOLVED).sum() > 40
        assert not valid[broken].any() and np.isnan(x[~valid]).all()
        assert is_finite(sample(solution[:4], valid)) and is_finite(np.asarray(gradient)[valid])
        # XLA's threads flush denormals to zero.
        assert (np.abs(x - np.clip(x, data["lb"], data["ub"]))[valid] < info.tiny).all()


@pytest.mark.parametrize("sparse", [False, True])
def test_empty_blocks_and_an_empty_batch(sparse):
    rows = {"A": np.zeros((0, 1)), "b": np.zeros(0), "G": np.zeros((0, 1)), "h": np.zeros(0)}
    data = {"Q": np.full((1, 1), 2.0), "c": np.full(1, 3.0)} | rows
    for count in (0, 9):
        gradient, solution = for_batch(sample(stack([data]), np.zeros(count, int)), np.ones(count), sparse)
        assert solution.status.tolist() == [Status.SOLVED] * count and solution.z.shape == (count, 0)
        assert_close((solution.x, gradient["c"]), (np.full((count, 1), -1.5), np.full((count, 1), -0.5)), 1e-14)


def test_calls_from_several_threads(rng):
    """Each call is also large enough to be spread over XLA's threads."""
    batches = [stack([smooth(rng, 20, 4, 8) for _ in range(43)]) for _ in range(6)]
    solver = jax.jit(jax.vmap(lambda data: solve(**data)))
    expected = [jax.device_get(solver(data)) for data in batches]
    assert all(solution.success.all() for solution in expected)
    with ThreadPoolExecutor(8) as threads:
        found = list(threads.map(lambda data: jax.device_get(solver(data)), batches * 20))
    assert_identical(found, expected * 20)
    # Five samples are not worth a second thread.
    for few in (slice(0, 5), slice(38, 43)):
        assert_identical(jax.device_get(solver(sample(batches[0], few)))[:3], sample(expected[0], few)[:3])


def bytes_in_use():
    """Of address space, and resident."""
    return [int(pages) * resource.getpagesize() for pages in Path("/proc/self/statm").read_text().split()[:2]]


def check_failure_to_allocate():
    n, limits = 3000, resource.getrlimit(resource.RLIMIT_AS)
    Q, c = jnp.eye(n, dtype=jnp.float32), jnp.ones((2, n), jnp.float32)
    nothing = BCOO((np.zeros(1, np.float32), np.zeros((1, 2), np.int32)), shape=(1, n))
    programs = [
        jax.jit(jax.vmap(lambda Q, c, rows=rows: solve(Q, c, **rows).status, (None, 0))).lower(Q, c).compile()
        for rows in ({}, {"A": nothing, "b": 0.0})  # the second fails while it analyses the pattern
    ]
    check_size(37, 11, diagonal=False, batch=43)  # start the threads
    for program in programs:
        resource.setrlimit(resource.RLIMIT_AS, (bytes_in_use()[0] + 40 * 2**20, limits[1]))
        with pytest.raises(jax.errors.JaxRuntimeError, match="kernel ran out of memory"):
            program(Q, c).block_until_ready()
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert programs[0](Q, c).tolist() == [Status.SOLVED] * 2


@on_linux
def test_running_out_of_memory_is_a_python_error():
    in_new_process(check_failure_to_allocate)


def check_kept_memory():
    """Each problem needs larger blocks than the last one left. 256 MiB of them may stay, beside what JAX keeps."""
    check_size(37, 11, diagonal=False, batch=43)  # start the threads
    before = bytes_in_use()[1]
    for n in range(2200, 4400, 400):
        np.testing.assert_allclose(jax.jit(lambda c: solve(jnp.diag(2 * c), c).x)(np.ones(n)), -0.5)
    assert bytes_in_use()[1] - before < 400 * 2**20


@on_linux
@pytest.mark.slow
def test_the_memory_that_is_kept_between_calls_is_bounded():
    in_new_process(check_kept_memory)


@on_linux
def test_memory_stays_flat_over_100_000_calls(rng):
    data = smooth(rng, 3, 1, 1)

    @jax.jit
    def step(c):
        """Four calls: a solve and a derivative, dense and sparse."""
        return jax.grad(lambda c: sum(solve(**form | {"c": c}).x[0] for form in (data, as_sparse(data))))(c)

    def resident_after(steps):
        for _ in range(steps):
            step(data["c"]).block_until_ready()
        return bytes_in_use()[1]

    before = resident_after(2_000)
    assert resident_after(25_000) - before < 2**20


def test_asking_for_the_kernel_where_it_cannot_serve():
    with pytest.raises(ValueError, match="needs the entries of G, which is an Operator"):
        solve(1.0, np.ones(2), G=jaxqp.Operator(jnp.multiply, 2.0, (2, 2)), h=1.0)
    with pytest.raises(ValueError, match="an exported program must not depend on it"):
        jax.export.export(jax.jit(lambda c: solve(1.0, c).x))(np.ones(2))
