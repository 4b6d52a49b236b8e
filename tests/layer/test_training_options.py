"""smoothing, gradient_smoothing, softness and warm_start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import errors, planted, smooth
from references import assert_close, differences, direction, inner, piqp_solve

import jaxqp
from jaxqp import Status


@jax.jit
def relaxed(data):
    """`data` holds the traced options too."""
    return jaxqp.solve(**data)


@jax.jit
def forward(data, along):
    return jax.jvp(lambda d: relaxed(d)[:6], (data,), (along,))[1]


def options(smoothing=0.0, softness=0.0):
    return {"smoothing": np.float64(smoothing), "softness": np.float64(softness)}


@pytest.mark.parametrize("tau", [1e-4, 0.1, 10])
@pytest.mark.parametrize("lp", [False, True])
def test_smoothing_gives_the_central_path(rng, tau, lp):
    for _ in range(5):
        data = smooth(rng)
        data["Q"] *= not lp
        s = jax.device_get(relaxed(data | options(tau)))
        z, z_box = tau / (data["h"] - data["G"] @ s.x), tau / (1 - s.x) - tau / (1 + s.x)
        assert s.status == Status.SOLVED
        assert_close((s.z, s.z_box, data["A"] @ s.x), (z, z_box, data["b"]), 1e-6)
        assert_close(data["Q"] @ s.x + data["A"].T @ s.y + data["G"].T @ z + z_box, -data["c"], 1e-5)


@pytest.mark.parametrize("omega", [1e-3, 1.0])
def test_softness_is_a_penalty(rng, omega):
    for shift in (0, 0, 5, 5):
        data = smooth(rng)
        data["b"] += shift
        # The same problem, with a variable for each row's violation.
        lifted = {"Q": np.diag(np.r_[np.zeros(6), np.full(5, 1 / omega)]), "c": np.r_[data["c"], np.zeros(5)]}
        lifted["Q"][:6, :6] = data["Q"]
        lifted |= {"A": np.c_[data["A"], -np.eye(2, 5)], "G": np.c_[data["G"], -np.eye(3, 5, 2)]}
        lifted |= {"lb": np.r_[data["lb"], np.full(5, -np.inf)], "ub": np.r_[data["ub"], np.full(5, np.inf)]}
        x, y, z, _ = piqp_solve(data | lifted)
        solution = relaxed(data | options(softness=omega))
        assert solution.status == Status.SOLVED
        assert_close((solution.x, solution.y, solution.z), (x[:6], y, z), 1e-6)


@pytest.mark.parametrize(("tau", "omega"), [(0.05, 0), (0, 0.3), (0.05, 0.3)])
@pytest.mark.parametrize("shift", [0, 6], ids=["feasible", "conflicting"])
def test_derivatives_match_differences(rng, tau, omega, shift):
    for _ in range(6):
        data = smooth(rng) | options(tau, omega)
        data["b"] += shift
        along = direction(rng, data) | options(tau, omega)
        actual, expected = forward(data, along), differences(lambda d: relaxed(d)[:6], data, along)
        compared = (0, 4, 5) if shift and not omega else range(6)
        assert_close([actual[i] for i in compared], [expected[i] for i in compared], 1e-4)


def test_zero_switches_an_option_off_and_a_negative_value_is_invalid(rng):
    data = smooth(rng)
    assert_close(relaxed(data | options()).x, piqp_solve(data)[0], 1e-7)
    assert relaxed(data | options(smoothing=-1)).status == Status.INVALID_INPUT
    assert relaxed(data | options(softness=np.nan)).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_gradient_smoothing_moves_the_derivative_and_not_the_value(rng):
    data = smooth(rng) | {"Q": np.zeros((6, 6))}
    weights, along = rng.normal(size=6), direction(rng, data) | {"Q": data["Q"]}

    def loss(data, tau):
        return jnp.dot(weights, jaxqp.solve(**data, gradient_smoothing=tau).x)

    value, gradient = jax.jit(jax.value_and_grad(loss))(data, 0.1)
    assert value == pytest.approx(weights @ piqp_solve(data)[0], abs=1e-7)
    assert np.abs(gradient["c"]).max() > 1e-3
    slope = differences(lambda d: relaxed(d | options(0.1)).x, data, along)
    assert inner(gradient, along) == pytest.approx(weights @ slope, rel=1e-4)


def test_a_warm_start_saves_iterations_on_an_mpc_sequence():
    """A double integrator follows a moving target, with limits on force and speed."""
    horizon, dt = 12, 0.2
    step, push = np.array([[1, dt], [0, 1]]), np.array([dt**2 / 2, dt])
    powers = [np.linalg.matrix_power(step, k) for k in range(horizon + 1)]
    forced = np.array([[powers[t - k] @ push * (k <= t) for k in range(horizon)] for t in range(horizon)])
    position, speed = forced[..., 0], forced[..., 1]
    state, before, counts = np.array([3.0, 0]), None, np.zeros(2)
    for time in range(40):
        free = np.array(powers[1:]) @ state
        data = {"Q": position.T @ position + 0.05 * np.eye(horizon), "G": np.r_[speed, -speed], "lb": -1.0, "ub": 1.0}
        data |= {"c": position.T @ (free[:, 0] - np.sin(time / 10)), "h": np.r_[1 - free[:, 1], 1 + free[:, 1]]}
        cold = jaxqp.solve(**data)
        before = jaxqp.solve(**data, warm_start=cold if before is None else before)
        assert before.status == Status.SOLVED
        assert_close(before.x, cold.x, 1e-5)
        counts += (int(before.iterations), int(cold.iterations))
        state = step @ state + push * float(cold.x[0])
    assert counts[0] <= 0.6 * counts[1]
    assert_close(jaxqp.solve(**data, warm_start=cold._replace(x=-cold.x, z=1e6 + cold.z)).x, cold.x, 1e-5)


@pytest.mark.slow
def test_a_bad_warm_start_ends_right_with_the_same_derivative(rng):
    @jax.jit
    def slope(data, along, guess):
        return jax.jvp(lambda d: jaxqp.solve(**d, warm_start=guess).x, (data,), (along,))

    good = jaxqp.solve(**smooth(rng))
    guesses = [good, good._replace(x=good.x * np.nan), good._replace(x=1e9 * good.x, y=1e12 * good.y, z=-good.z)]
    for guess in guesses:
        for _ in range(15):
            case = planted(rng, 6, 2, 3)
            assert max(errors(case, slope(case.data, direction(rng, case.data), guess)[0])) < 1e-6
        data = smooth(rng)
        along = direction(rng, data)
        assert_close(slope(data, along, guess)[1], differences(piqp_solve, data, along)[0], 1e-4)
    with pytest.raises(ValueError, match=r"warm_start.x has shape \(6,\)"):
        jaxqp.solve(1.0, np.ones(3), warm_start=good)


def test_a_gradient_smoothing_of_zero_leaves_the_smoothed_derivative():
    slope = jax.jit(jax.grad(lambda c, tau: jaxqp.solve_box(0.0, c, smoothing=0.3, gradient_smoothing=tau).x[0]))
    assert slope(0.5, 0.0) == slope(0.5, 0.3) < -0.5
