"""Seeded property tests: finite input gives finite output, and a success status is never wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from awkward import TRAITS, awkward, mistakes
from problems import cast, planted, stack, wrong_claims
from references import is_finite

import jaxqp

pytestmark = pytest.mark.optimised
COUNT = 96


@functools.cache
def solver(method, engine=None):
    def loss(data):
        solution = jaxqp.solve(**data, method=method, engine=engine)
        return jnp.sum(jnp.sin(solution.x)) + jnp.tanh(solution.objective) + jnp.tanh(solution.residual), solution

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


def check(method, dtype, shape, seed, engine=None, **kind):
    """Hold the promises on a batch, and return the share that succeeded."""
    rng = np.random.default_rng(seed)
    case = stack([planted(rng, *shape, boxed=method == "short_step", **kind) for _ in range(COUNT)])
    gradient, solution = jax.device_get(solver(method, engine)(cast(case.data, dtype)))
    assert is_finite((gradient, solution))
    assert solution.x.dtype == dtype
    assert ((case.data["lb"] <= solution.x) & (solution.x <= case.data["ub"])).all()
    assert (solution.z >= 0).all()
    assert not wrong_claims(case, solution).any()
    return solution.success.mean()


@pytest.mark.parametrize(
    ("method", "dtype", "shape"),
    [
        ("long_step", np.float64, (7, 3, 4)),
        ("long_step", np.float32, (7, 3, 4)),
        pytest.param("long_step", np.float64, (18, 24, 0), marks=pytest.mark.slow),
        pytest.param("long_step", np.float32, (36, 0, 20), marks=pytest.mark.slow),
        ("short_step", np.float64, (5, 3, 0)),
        pytest.param("short_step", np.float32, (3, 5, 0), marks=pytest.mark.slow),
    ],
)
def test_degenerate_and_conflicting_problems(method, dtype, shape):
    assert check(method, dtype, shape, 1) >= 0.98
    assert check(method, dtype, shape, 2, spread=2, magnitude=20) >= 0.98
    assert check(method, dtype, shape, 3, spread=8) >= (0.98 if method == "long_step" else 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_degenerate_and_conflicting_problems_on_the_jax_engine(dtype):
    for seed, spread in enumerate((0, 3, 8)):
        assert check("long_step", dtype, (7, 3, 4), seed, "jax", spread=spread) >= 0.98


@functools.cache
def weighted_solver(engine=None):
    def loss(data, weights):
        solution = jaxqp.solve(**data, engine=engine)
        return weights @ solution.x, solution

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [8, 17])
def test_x_and_the_gradient_of_awkward_problems(rng, dtype, n):
    """Each trait alone, and then in random mixes."""
    known = stack([awkward(rng, n, dtype, traits) for traits in [[trait] for trait in TRAITS] * 4 + [None] * 200])
    gradient, solution = jax.device_get(weighted_solver()(known.data, known.weights))
    assert np.sum(mistakes(known, gradient, solution)) <= 2 and not np.any(mistakes(known, gradient, solution, 10))
    assert solution.success[~known.traits[:, TRAITS.index("giant")]].all() and solution.exact_derivative.mean() > 0.9
    assert is_finite(gradient)


@pytest.mark.parametrize("repeat", ["conflicting rows", "repeated row"])
def test_a_close_row_beside_a_repeated_one(rng, repeat):
    """The rows' sizes differ too, so the rounding of the repeated ones can outweigh what sets the close one apart."""
    known = stack([awkward(rng, 8, np.float64, ["close rows", "row units", repeat]) for _ in range(264)])
    gradient, solution = jax.device_get(weighted_solver()(known.data, known.weights))
    assert not np.any(mistakes(known, gradient, solution, 10))
    assert solution.exact_derivative.mean() > 0.97


def test_multipliers_that_drifted_hide_no_error(rng):
    """A huge cost drives them along a repeated row, and a stiff Q turns their rounding into a large error in x."""
    known = stack([awkward(rng, 8, np.float64, ["mask", "conflicting rows", "stiff"]) for _ in range(264)])
    gradient, solution = jax.device_get(weighted_solver()(known.data, known.weights))
    assert not np.any(mistakes(known, gradient, solution, 10)) and solution.success.mean() > 0.97


@pytest.mark.parametrize("engine", [None, "jax"])
def test_a_stiff_face_is_solved_as_well_as_its_data_allow(rng, engine):
    """The rounding of c moves x by about eps over the least curvature, which the rows' regularisation hides."""
    count, n, m, soft = 400, 10, 5, 1e-9
    turn, A = np.linalg.qr(rng.normal(size=(count, n, n)))[0], rng.normal(size=(count, m, n)) / n**0.5
    Q = turn * np.where(np.arange(n) < 2, 1, soft) @ turn.mT
    x, y = rng.uniform(-1, 1, (count, n, 1)), rng.uniform(0.3, 1, (count, m, 1))
    solve = jax.vmap(functools.partial(jaxqp.solve, lb=-2.0, ub=2.0, engine=engine))
    solution = solve((Q + Q.mT) / 2, -(Q @ x + A.mT @ y)[..., 0], A, (A @ x)[..., 0])
    assert solution.success.all()
    assert np.abs(solution.x - x[..., 0]).max() <= 5 * np.finfo(float).eps / soft


def test_a_row_with_a_small_part_in_a_dependency(rng):
    """Row 3 is row 0 plus a little of row 1. A change in b is projected on the range of A, in the user's units."""
    count = 200
    rows, part = rng.integers(-15, 16, (count, 3, 7)) / 8, 2.0 ** -rng.integers(7, 12, count)
    units, weights = 2.0 ** rng.integers(-10, 11, (count, 4)), rng.normal(size=(count, 7, 1))
    A = np.concatenate([rows, rows[:, :1] + part[:, None, None] * rows[:, 1:2]], 1) * units[..., None]
    null = np.stack(np.broadcast_arrays(1, part, 0, -1), 1) / units
    null /= np.linalg.norm(null, axis=1, keepdims=True)
    expected = np.pad(np.linalg.solve(rows @ rows.mT, rows @ weights)[..., 0], ((0, 0), (0, 1))) / units
    expected -= null * np.sum(null * expected, 1, keepdims=True)

    def loss(b, A, weights):
        return jaxqp.solve(1.0, np.ones(7), A, b).x @ weights[:, 0]

    found = jax.jit(jax.vmap(jax.grad(loss)))(A.sum(2), A, weights)
    assert np.max(np.abs(found - expected) / np.abs(expected).max(1, keepdims=True)) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_magnitudes_stay_finite(rng, dtype):
    top = np.log10(np.finfo(dtype).max) - 3
    for _ in range(10):
        data = stack([planted(rng, 7, 3, 4).data for _ in range(COUNT)])
        for names in (["Q"], ["c"], ["A"], ["b"], ["G"], ["h"], ["lb", "ub"]):
            factor = 10.0 ** (rng.uniform(-top, top, COUNT) * (rng.random(COUNT) < 0.4))
            data |= {name: (data[name].T * factor).T for name in names}
        gradient, solution = solver("long_step", None)(cast(data, dtype))
        # A gradient may overflow, and then shows it.
        assert is_finite(solution) and np.isfinite(gradient["c"]).all(1).mean() > 0.9
