"""Real models against PIQP, and problems at the edge of the method, on both engines.

The JAX engine is slow to compile, so all are padded to one shape and solved in batches of one size.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import MODELS, SHAPE, in_units, padded
from problems import cast, stack
from references import piqp_solve, without_opening

import jaxqp
from jaxqp import Status

BATCH, (N, M, P) = 16, SHAPE
ENGINES = pytest.mark.parametrize("chosen", ["kernel", "jax"])
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@functools.cache
def program(engine, _tag=None, **options):
    def loss(c, data, weights):
        solution = jaxqp.solve(**data | {"c": c}, engine=engine, **options)
        return weights @ solution.x, solution

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


def run(solve, batch, dtype, weights=None):
    """The gradient of weights·x for c, and the solution. A short batch is repeated."""
    data = cast(stack([batch[k % len(batch)] for k in range(BATCH)]), dtype)
    weights = np.ones((BATCH, N)) if weights is None else weights
    return jax.device_get(solve(data["c"], data, weights.astype(dtype)))


@functools.cache
def known(model):
    """Problems, weights, x and the gradient, which is also the derivative of x along the weights."""
    rng, cases = np.random.default_rng(MODELS.index(model)), []
    while len(cases) < BATCH:
        data = model(rng)
        n, unit = len(data["c"]), np.abs(data["c"]).max()
        weights = rng.normal(size=n)
        x, high, low = (reference(data | {"c": data["c"] + t * unit * weights}) for t in (0, 2e-5, -2e-5))
        if np.abs(high + low - 2 * x).max() <= 1e-3 * np.abs(high - low).max() + 1e-10 * np.abs(x).max():  # No kink.
            cases.append((padded(data), *(np.pad(v, (0, N - n)) for v in (weights, x, (high - low) / (4e-5 * unit)))))
    return [case[0] for case in cases], *stack([case[1:] for case in cases])


def reference(data):
    """PIQP's x, from a copy whose sizes are near 1."""
    whole = padded(data, (len(data["c"]), len(data.get("b", ())), len(data.get("h", ()))))
    size = np.abs(np.where(whole["ub"] < 1e20, whole["ub"], whole["lb"])).max() or 1
    rows = [1 / (size * np.abs(whole[name]).max(1)) for name in "AG"]
    scaled = in_units(whole, np.full(len(data["c"]), size), 1 / (size * np.abs(data["c"]).max()), *rows)
    scaled["ub"] = np.where(whole["ub"] < 1e20, scaled["ub"], np.inf)
    return size * piqp_solve({name: scaled[name] for name in data})[0]


def odd_units(rng, batch):
    units, costs = 10 ** rng.uniform(-3, 3, (BATCH, N)), 10 ** rng.uniform(-4, 4, BATCH)
    changed = [
        in_units(data, x, cost, *(10 ** rng.uniform(-2, 2, rows) for rows in (M, P)))
        for data, x, cost in zip(batch, units, costs, strict=True)
    ]
    return changed, units, costs[:, None]


def is_near(found, expected, share, scale=0):
    return np.abs(found - expected).max(1) <= share * (np.abs(expected).max(1) + scale)


@ENGINES
@DTYPES
@pytest.mark.parametrize("odd", [False, True], ids=["own units", "odd units"])
@pytest.mark.parametrize("model", MODELS)
def test_x_and_the_gradient(rng, chosen, dtype, odd, model):
    batch, weights, x, gradient = known(model)
    typical = np.abs(x).max(1) / np.abs(stack(batch)["c"]).max(1)
    batch, units, costs = odd_units(rng, batch) if odd else (batch, 1, 1)
    found, solution = run(program(chosen), batch, dtype, weights * units)
    assert (solution.status == Status.SOLVED).all() and solution.exact_derivative.all()
    assert solution.iterations.max() <= 30
    assert is_near(solution.x * units, x, 5e-4 if dtype == np.float32 else 1e-6).all()
    assert is_near(found * units * costs, gradient, 5e-3, typical / 100).all()


@DTYPES
def test_both_engines_take_the_same_steps(rng, dtype):
    same = []
    for model in MODELS:
        batch = odd_units(rng, known(model)[0])[0]
        expected = run(program("jax"), batch, dtype)[1]
        with without_opening():
            found = run(program("kernel", "no opening"), batch, dtype)[1]
        np.testing.assert_array_equal(found.status, expected.status)
        same.append(found.iterations == expected.iterations)
    assert np.mean(same) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_no_success_is_false_when_all_is_computed_in_float32(model):
    batch, weights, x, _ = known(model)
    _, solution = run(program("jax", working_dtype=np.float32), batch, np.float32, weights)
    assert solution.success.mean() >= 0.9 and is_near(solution.x, x, 1e-2)[solution.success].all()


def marginals(n):
    return np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]


def simplex(c, Q=1.0):
    return {"Q": Q * np.eye(len(c)), "c": c, "A": np.ones((1, len(c))), "b": [1], "lb": np.zeros(len(c))}


def edges(dtype):
    """Each problem with its x."""
    box, top = {"lb": np.full(2, -2), "ub": np.full(2, 2)}, np.finfo(dtype).max
    centred = box | {"Q": np.eye(2), "c": [0, 0], "A": [[1, 1]], "b": [0]}
    moving = {"c": [0, 2, 2, 0], "A": marginals(2), "lb": np.zeros(4)}
    return {
        "no cost": (centred, [0, 0]),
        "no cost, smoothed": (centred | {"smoothing": 1e-9}, [0, 0]),
        "rounding in an empty row": ({"Q": [[2]], "c": [-1], "G": [[0], [1]], "h": [-3e-18, 4]}, [0.5]),
        "a least cost of zero": (
            {"Q": np.diag([2, 2, 0, 0]), "c": np.zeros(4), "A": np.c_[np.eye(2), -np.eye(2)], "b": [3, 0.7]},
            [0, 0, -3, -0.7],
        ),
        "everything masked": (simplex(np.full(4, top)), np.full(4, 0.25)),
        "a small marginal": (moving | {"b": [1 - 1e-5, 1e-5, 0.4, 0.6]}, [0.4, 0.6 - 1e-5, 0, 1e-5]),
        "a tiny block": (
            {"c": [3, 1, 3, 1], "A": marginals(2)[:2], "b": [1, 1e-8], "lb": np.zeros(4)},
            [0, 1, 0, 1e-8],
        ),
        "a slope across a stiff valley": (box | {"Q": np.full((2, 2), 2.0**24), "c": [-4, 4]}, [2, -2]),
        "a start that is the answer": (
            {"Q": np.diag([0.02, 2]), "c": [0, 0], "G": [[-8, 1]], "h": [-9], "lb": [2, -40], "ub": [40, 40]},
            [2, 0],
        ),
    }


@ENGINES
@DTYPES
def test_problems_at_the_edge(chosen, dtype):
    cases = edges(dtype)
    _, solution = run(program(chosen), [padded(data) for data, _ in cases.values()], dtype)
    for k, (name, (_, x)) in enumerate(cases.items()):
        assert solution.status[k] == Status.SOLVED, name
        np.testing.assert_allclose(solution.x[k, : len(x)], x, rtol=2e-2 if "small" in name else 1e-5, atol=1e-12)
    assert solution.iterations[:2].max() <= 8
    assert solution.z_box[len(cases) - 1, 0] == pytest.approx(-0.04, rel=1e-5)


@ENGINES
@DTYPES
def test_a_solution_is_its_own_warm_start(chosen, dtype):
    data = padded(simplex(np.array([0.1, 0.2, 3])))
    _, cold = run(program(chosen), [data], dtype)
    _, warm = run(program(chosen), [data | {"warm_start": cold.x[0]}], dtype)
    assert cold.iterations[0] > 0 and warm.iterations[0] == 0
    np.testing.assert_allclose(warm.x[0, :3], [0.55, 0.45, 0], atol=1e-6)


@ENGINES
def test_smoothed_transport_between_peaked_softmaxes(rng, chosen):
    """In float32 the marginals' totals differ by rounding. Without the last row, they cannot."""
    batch = []
    for _ in range(BATCH):
        b = np.asarray(jax.nn.softmax(jnp.asarray(3 * rng.normal(size=(2, 4)), np.float32))).ravel()
        batch.append({"c": rng.uniform(0, 5, 16), "A": marginals(4), "b": b, "lb": np.zeros(16), "smoothing": 1e-3})
    weights = rng.normal(size=(BATCH, N))
    found, solution = run(program(chosen), [padded(data) for data in batch], np.float32, weights)
    fewer = [padded(data | {"A": data["A"][:-1], "b": data["b"][:-1]}) for data in batch]
    assert (solution.status == Status.SOLVED).all()
    assert is_near(found, run(program("kernel"), fewer, np.float64, weights)[0], 1e-2).all()


@DTYPES
@pytest.mark.parametrize("chosen", ["kernel", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_end_of_an_annealing_has_an_exact_derivative(rng, chosen, dtype):
    A, costs = marginals(10).astype(dtype), rng.uniform(0, 10, (8, 100)).astype(dtype)
    solution = jax.vmap(lambda c: jaxqp.solve(0.0, c, A, 1.0, lb=0.0, smoothing=2e-6, engine=chosen))(costs)
    assert solution.exact_derivative.all()


@ENGINES
def test_free_angles_do_not_spoil_a_grid_in_float32(rng, chosen):
    """With no reference bus the Laplacian is singular, until it is rounded."""
    batch, expected = [], []
    for _ in range(BATCH):
        lines = np.eye(8) - np.roll(np.eye(8), 1, 1)
        B, demand, price = lines.T * 10 ** rng.uniform(2, 4, 8) @ lines, rng.uniform(20, 60, 8), rng.normal(size=8)
        data = {"Q": np.diag(np.repeat([1, 0], 8)), "c": np.r_[price, np.zeros(8)], "A": np.c_[np.eye(8), -B]}
        batch.append(padded(data | {"b": demand, "lb": np.repeat([0, -np.inf], 8)}))
        expected.append(demand.mean() + price.mean() - price)
    _, solution = run(program(chosen), batch, np.float32)
    assert (solution.status == Status.SOLVED).all() and solution.iterations.max() <= 10
    assert is_near(solution.x[:, :8], np.array(expected), 1e-3).all()


@ENGINES
def test_a_face_that_rounding_decides_is_flagged(rng, chosen):
    """An SVM on raw features. In float32 the rounding of its kernel matrix is as large as its costs."""
    batch, label = [], np.repeat([1.0, -1.0], 8)
    for _ in range(BATCH):
        points = label[:, None] * (rng.normal(size=(16, 3)) + 0.2 * label[:, None] + 3) * [1, 5, 1000]
        data = {"Q": points @ points.T, "c": -np.ones(16), "A": label[None], "b": [0]}
        batch.append(padded(data | {"lb": np.zeros(16), "ub": np.ones(16)}))
    rounded, exact = (run(program(chosen), batch, dtype)[1] for dtype in (np.float32, np.float64))
    assert exact.exact_derivative.all() and rounded.exact_derivative.mean() < 0.1
