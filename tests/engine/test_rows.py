"""`penalty`, a `softness` for each row and `h_lower`, against PIQP on explicit slacks and stacked rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from problems import cast, smooth
from references import assert_close, differences, direction, forward, inner, outputs, piqp_solve, reverse

import jaxqp
from jaxqp import Status

inf = np.inf
N, M, P = 6, 2, 6
ALL = ("penalty", "softness", "h_lower")
# For each set of options, the states that its rows must be seen in. A sign is that of the multiplier.
PLAIN = {"idle", "+active", "-active"}
VIOLATED, STRETCHED = {"+violated", "-violated"}, {"+stretched", "-stretched"}
STATES = {
    ("penalty",): PLAIN | VIOLATED,
    ("softness",): PLAIN | STRETCHED,
    ("penalty", "softness"): PLAIN | VIOLATED | STRETCHED,
    ("h_lower",): PLAIN,
    ALL: PLAIN | VIOLATED | STRETCHED,
}
each_set_of_options = pytest.mark.parametrize("options", STATES, ids="+".join)


def draw(rng, options=ALL):
    """Hard rows that can all hold, beside rows with weights that may be out of reach."""
    data, inside = smooth(rng, N, M, P), rng.uniform(-0.4, 0.4, N)
    yielding, position = np.zeros(M + P, bool), np.r_[data["A"], data["G"]] @ inside
    for name, hard, low, high in (("penalty", inf, 0.2, 2), ("softness", 0, 0.1, 1)):
        if name in options:
            chosen = rng.random(M + P) < 0.6
            data[name], yielding = np.where(chosen, rng.uniform(low, high, M + P), hard), yielding | chosen
    position += yielding * rng.normal(size=M + P)
    data |= {"b": position[:M], "h": position[M:] + rng.uniform(0.1, 1, P)}
    if "h_lower" in options:
        data["h_lower"] = position[M:] - rng.uniform(0.1, 1, P)
        data["h_lower"][0], data["h"][1] = -inf, inf
    return data


def rows(data):
    """C, lower and upper of lower ≤ Cx ≤ upper, and each row's w and ω."""
    lower, upper = (np.r_[data["b"], data.get(name, np.full(P, far))] for name, far in (("h_lower", -inf), ("h", inf)))
    w, omega = (np.broadcast_to(data.get(name, hard), M + P) for name, hard in (("penalty", inf), ("softness", 0)))
    return np.r_[data["A"], data["G"]], lower, upper, w, omega


def violations(data, x):
    C, lower, upper, _, _ = rows(data)
    return C @ x - np.clip(C @ x, lower, upper)


def cost(data, x):
    return x @ data["Q"] @ x / 2 + data["c"] @ x


def reference(data):
    """The first six fields of a `Solution`. A softness gets one free slack, and a penalty two that are positive."""
    C, lower, upper, w, omega = rows(data)
    soft, priced, one = omega > 0, w < inf, np.eye(M + P)
    free, positive = soft.sum(), 2 * priced.sum()
    C = np.c_[C, -one[:, soft], -one[:, priced], one[:, priced]]
    equal = lower == upper
    above, below = ~equal & (upper < inf), ~equal & (lower > -inf)
    lifted = {
        "Q": scipy.sparse.block_diag(
            [scipy.sparse.coo_array(data["Q"]), np.diag(np.r_[1 / omega[soft], np.zeros(positive)])]
        ),
        "c": np.r_[data["c"], np.zeros(free), w[priced], w[priced]],
        "A": C[equal],
        "b": upper[equal],
        "G": np.r_[C[above], -C[below]],
        "h": np.r_[upper[above], -lower[below]],
        "lb": np.r_[data["lb"], np.full(free, -inf), np.zeros(positive)],
        "ub": np.r_[data["ub"], np.full(free + positive, inf)],
    }
    x, y, z, z_box = piqp_solve(lifted)
    x, y = x[:N], np.c_[one[:, equal], one[:, above], -one[:, below]] @ np.r_[y, z]
    violation = violations(data, x)
    return x, y[:M], y[M:], z_box[:N], cost(data, x), np.linalg.norm(violation[np.abs(violation) > 1e-8])


def states(data, answer):
    y, w = np.r_[answer[1], answer[2]], rows(data)[3]
    outside = np.where(np.abs(y) > w - 1e-7, "violated", "stretched")
    names = np.where(np.abs(violations(data, answer[0])) > 1e-7, outside, "active")
    return [("+" if v > 0 else "-") + name if abs(v) > 1e-7 else "idle" for v, name in zip(y, names, strict=True)]


def displacement(rng, data):
    """A direction that leaves hard rows hard and absent limits absent."""
    along = direction(rng, data)
    return {name: np.where(np.isfinite(value) & (value != 0), along[name], 0) for name, value in data.items()}


def assert_solves(data, expected=None):
    solution = jaxqp.solve(**data)
    assert solution.status == Status.SOLVED
    assert_close(solution[:6], expected or reference(data), 1e-7)
    return solution


@each_set_of_options
def test_the_answer_is_that_of_the_lifted_problem(rng, options):
    seen = set()
    for _ in range(30):
        data = draw(rng, options)
        seen.update(states(data, assert_solves(data)))
    assert seen == STATES[options]


@each_set_of_options
def test_derivatives_match_differences_of_the_lifted_problem(rng, options):
    seen = set()
    for _ in range(15):
        data = draw(rng, options)
        seen.update(states(data, reference(data)))
        along = displacement(rng, data)
        assert_close(forward(data, along), differences(reference, data, along), 1e-4)
    assert seen == STATES[options]


@pytest.mark.parametrize(
    ("name", "matters"),
    [
        ("penalty", VIOLATED),
        ("softness", STRETCHED),
        ("h_lower", {"-active", "-stretched"}),
        ("h", {"+active", "+stretched"}),
    ],
)
def test_the_gradient_for_each_row_in_each_state(rng, name, matters):
    """A row's weight or limit moves x only in the states in which it `matters`."""
    moved = set()
    for _ in range(8):
        data = draw(rng)
        answer, pull = reference(data), rng.normal(size=N)
        gradient = np.asarray(reverse(data, (pull, *map(np.zeros_like, answer[1:])))[name])
        for row, state in enumerate(states(data, answer)[-len(gradient) :]):
            if not 0 < abs(data[name][row]) < inf:
                continue
            along = np.eye(len(gradient))[row]
            slope = differences(lambda v, data=data: reference(data | {name: v})[0], data[name], along)
            assert gradient[row] == pytest.approx(pull @ slope, rel=1e-4, abs=1e-4)
            if abs(gradient[row]) > 1e-9:
                moved.add(state)
    assert moved == matters


def test_reverse_mode_is_the_transpose(rng):
    for _ in range(10):
        data = draw(rng)
        along, weights = displacement(rng, data), direction(rng, outputs(data))
        assert inner(reverse(data, weights), along) == pytest.approx(inner(forward(data, along), weights), rel=1e-8)


def test_scalar_weights_serve_every_row(rng):
    for _ in range(5):
        data = draw(rng) | {"penalty": np.float64(0.8), "softness": np.float64(0.4)}
        along = displacement(rng, data)
        assert_close(forward(data, along), differences(reference, data, along), 1e-4)


def test_the_neutral_values_change_nothing(rng):
    neutral = {"penalty": np.full(M + P, inf), "softness": np.zeros(M + P), "h_lower": np.full(P, -inf)}
    for _ in range(5):
        data = draw(rng, ())
        assert_close(jaxqp.solve(**data, **neutral)[:4], piqp_solve(data), 1e-7)


def test_a_penalty_holds_a_row_exactly_until_it_is_cheaper_to_pay(rng):
    for _ in range(10):
        data = draw(rng, ())
        hard = reference(data)
        prices = np.abs(np.r_[hard[1], hard[2]])
        assert assert_solves(data | {"penalty": 1.01 * prices + 1e-3}, hard).residual < 1e-13
        assert assert_solves(data | {"penalty": 0.9 * prices + 1e-3}).residual > 1e-4


def test_a_penalty_of_zero_removes_its_row(rng):
    for _ in range(5):
        data = draw(rng, ())
        solution = jaxqp.solve(**data, penalty=np.r_[np.full(M, inf), np.zeros(P)])
        assert solution.status == Status.SOLVED and not solution.z.any()
        assert_close(solution.x, reference(data | {"h": np.full(P, 1e3)})[0], 1e-7)


def test_large_penalties_on_rows_that_conflict_in_float32(rng):
    for _ in range(20):
        data = draw(rng, ("penalty",)) | {"penalty": np.r_[np.full(M, inf), 10 ** rng.uniform(2, 4, P)]}
        data["b"] = np.zeros(M)
        data["G"][1], data["h"][:2] = -data["G"][0], -0.2
        solution = jaxqp.solve(**cast(data, np.float32))
        assert solution.status == Status.SOLVED and solution.x.dtype == np.float32 and solution.residual > 0.28
        assert_close(solution.x, reference(cast(cast(data, np.float32), float))[0], 1e-3)


def test_h_lower_without_h(rng):
    pressed = 0
    for _ in range(10):
        data = draw(rng, ("h_lower",))
        del data["h"]
        z = assert_solves(data).z
        assert (z <= 0).all()
        pressed += int((z < 0).sum())
    assert pressed


@pytest.mark.parametrize("options", [("h_lower",), ALL], ids="+".join)
def test_equal_sides_make_an_equality(rng, options):
    signs = set()
    for _ in range(10):
        data = draw(rng, options)
        # The row is held to its value at the answer for another cost, and the others get room around that point.
        value = data["G"][2] @ reference(data | {"c": 0.1 * rng.normal(size=N)})[0]
        data["h_lower"], data["h"] = data["h_lower"] - 0.1, data["h"] + 0.1
        data["h_lower"][2] = data["h"][2] = value
        signs.add(float(np.sign(assert_solves(data).z[2])))
        along = displacement(rng, data)
        along["h_lower"][2] = along["h"][2]
        assert_close(forward(data, along), differences(reference, data, along), 1e-4)
    assert signs == {-1, 1}


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-7)])
@pytest.mark.parametrize("far", [1e20, 1e30, inf])
def test_data_in_the_form_of_osqp(rng, far, dtype, tolerance):
    """All of l ≤ Ax ≤ u is one matrix: equalities, inequalities, bounds, and a row with no limit at all."""
    for _ in range(10):
        data = draw(rng, ("h_lower",))
        data["h"][0] = inf
        C, lower, upper, _, _ = rows(data)
        lower, upper = np.maximum(np.r_[lower, data["lb"]], -far), np.minimum(np.r_[upper, data["ub"]], far)
        stacked = {"Q": data["Q"], "c": data["c"], "G": np.r_[C, np.eye(N)], "h_lower": lower, "h": upper}
        solution, (x, *multipliers, _, _) = jaxqp.solve(**cast(stacked, dtype)), reference(data)
        assert solution.status == Status.SOLVED
        assert_close((solution.x, solution.z), (x, np.concatenate(multipliers)), tolerance)


def test_hard_rows_that_conflict_beside_penalised_ones_get_the_least_squares_answer(rng):
    def split(data, apart=1):
        """The first equality becomes two that are 0.6 apart, and the last two rows two that are 0.4 apart."""
        A, G, b, h = data["A"][[0, 0]], data["G"].copy(), data["b"][0] + apart * np.array([-0.3, 0.3]), data["h"].copy()
        G[-2:], h[-2:] = np.outer([1, -1], data["A"][1]), data["b"][1] * np.array([1, -1]) - apart * 0.2
        return data | {"A": A, "b": b, "G": G, "h": h}

    seen = set()
    for _ in range(15):
        data = draw(rng, ())
        data["h"] += np.r_[rng.normal(size=P - 2), 1e3, 1e3]
        data["penalty"] = np.r_[np.full(M, inf), rng.uniform(0.2, 2, P - 2), inf, inf]
        expected, solution = reference(data), jaxqp.solve(**split(data))
        seen.update(states(data, expected)[M:-2])
        assert solution.status == Status.LEAST_SQUARES
        assert_close((solution.x, solution.z[:-2]), (expected[0], expected[2][:-2]), 1e-7)
        assert solution.residual == pytest.approx(np.linalg.norm([expected[5], 0.3, 0.3, 0.2, 0.2]))
        along = displacement(rng, data)
        slope = forward(split(data), split(along, apart=0))[0]
        assert_close(slope, differences(reference, data, along)[0], 1e-4)
    assert seen == {"idle", "+active", "+violated"}


def test_no_penalty_outbids_a_hard_row(rng):
    for price in (1.0, 1e6, 1e12):
        data = draw(rng, ())
        expected = reference(data | {"h": np.full(P, 1e3)})[0]
        data["G"][0], data["h"] = data["A"][0], np.r_[data["b"][0] - 1, np.full(P - 1, 1e3)]
        solution = jaxqp.solve(**data, penalty=np.r_[np.full(M, inf), np.full(P, price)])
        assert solution.status == Status.SOLVED and solution.z[0] == pytest.approx(price)
        assert_close((solution.x, solution.residual), (expected, 1.0), 1e-7 + 1e-14 * price)


@pytest.mark.parametrize("tau", [1e-3, 0.3])
def test_smoothing_gives_the_central_path_of_the_lifted_problem(rng, tau):
    for _ in range(8):
        data = draw(rng) | {"smoothing": np.float64(tau)}
        s, (C, lower, upper, w, omega) = jax.device_get(jaxqp.solve(**data)), rows(data)
        y = np.r_[s.y, s.z]
        # A penalty's slacks have the multipliers w − y and w + y, and each exists only beyond a limit that does.
        paid = tau / np.where(upper < inf, w - y, inf) - tau / np.where(lower > -inf, w + y, inf)
        position = C @ s.x - omega * y - paid
        above, below = (upper - position)[M:], (position - lower)[M:]
        assert s.status == Status.SOLVED and (np.abs(y) < w).all() and min(*above, *below) > 0
        assert_close((position[:M], s.z), (data["b"], tau / above - tau / below), 1e-6)
        assert_close(data["Q"] @ s.x + C.T @ y + tau / (1 - s.x) - tau / (1 + s.x), -data["c"], 1e-6)
        along = displacement(rng, data) | {"smoothing": np.float64(tau)}
        assert_close(forward(data, along), differences(outputs, data, along, step=1e-6), 1e-4)


def test_gradient_smoothing_lets_the_penalty_of_a_row_that_holds_be_learnt(rng):
    @jax.jit
    def slope(data, along):
        return jax.jvp(lambda d: jaxqp.solve(**d, gradient_smoothing=0.3).x, (data,), (along,))

    data = draw(rng)
    holding = ~np.isin(states(data, reference(data)), list(VIOLATED)) & (data["penalty"] < inf)
    along = jax.tree.map(np.zeros_like, data) | {"penalty": 1.0 * holding}
    x, change = slope(data, along)
    assert_close(x, reference(data)[0], 1e-7)
    assert np.abs(change).max() > 1e-3 and np.abs(forward(data, along)[0]).max() < 1e-12
    assert_close(change, differences(lambda d: outputs(d | {"smoothing": np.float64(0.3)})[0], data, along), 1e-4)


def test_a_warm_start_from_a_solution_saves_iterations_and_a_bad_one_does_no_harm(rng):
    warm, cold = 0, 0
    for _ in range(15):
        data = draw(rng)
        nearby = jaxqp.solve(**data | {"c": data["c"] + 0.01 * rng.normal(size=N)})
        warm += int(assert_solves(data | {"warm_start": nearby}).iterations)
        cold += int(jaxqp.solve(**data).iterations)
        assert_solves(data | {"warm_start": jaxqp.solve(**draw(rng))})
        assert_solves(data | {"warm_start": nearby._replace(y=-1e6 * nearby.y, z=1e6 - nearby.z)})
    assert warm <= 0.6 * cold


@pytest.mark.parametrize("guess", [0.0, 1e9, np.nan])
def test_any_plain_x_is_a_safe_warm_start(rng, guess):
    for _ in range(5):
        assert_solves(draw(rng) | {"warm_start": np.full(N, guess)})


def test_a_scan_carries_a_plain_x_as_its_warm_start(rng):
    data, pushes = draw(rng), 0.3 * rng.normal(size=(5, N))

    def following(data, x, push):
        return data | {"c": data["c"] + push - 0.2 * x}

    def rollout(data):
        def step(x, push):
            solution = jaxqp.solve(**following(data, x, push), warm_start=x)
            return solution.x, solution.status

        x, statuses = jax.lax.scan(step, jnp.zeros(N), pushes)
        return jnp.sum(jnp.sin(x)), statuses

    def expected(data):
        x = np.zeros(N)
        for push in pushes:
            x = reference(following(data, x, push))[0]
        return np.sin(x).sum()

    (value, statuses), gradient = jax.jit(jax.value_and_grad(rollout, has_aux=True))(data)
    along = displacement(rng, data)
    assert (statuses == Status.SOLVED).all() and value == pytest.approx(expected(data), abs=1e-7)
    assert inner(gradient, along) == pytest.approx(differences(expected, data, along), rel=1e-4)


def operator(matrix):
    return jaxqp.Operator(jnp.matmul, matrix, matrix.shape)


@pytest.mark.parametrize(
    "forms",
    [
        {"Q": np.diag},
        {"Q": BCOO.fromdense, "A": BCSR.fromdense, "G": scipy.sparse.csr_array},
        pytest.param({"Q": operator, "A": operator, "G": operator}, marks=pytest.mark.slow),
        pytest.param({"Q": np.diag, "A": BCOO.fromdense, "G": operator}, marks=pytest.mark.slow),
    ],
    ids=["diagonal", "sparse", "operator", "mixed"],
)
def test_each_form_of_matrix(rng, forms):
    seen = set()
    for _ in range(10):
        data = draw(rng)
        data["Q"] = np.diag(np.diag(data["Q"])) if forms["Q"] is np.diag else data["Q"]
        matrices = {name: form(data[name]) for name, form in forms.items()}
        vectors = {name: value for name, value in data.items() if name not in forms}
        along, expected = displacement(rng, vectors), reference(data)
        value, slope = jax.jvp(lambda v, matrices=matrices: outputs(v | matrices), (vectors,), (along,))
        seen.update(states(data, expected))
        assert_close(value, expected, 1e-6)
        assert_close(slope, differences(lambda v, data=data: reference(data | v), vectors, along), 1e-4)
    assert seen == STATES[ALL]


@pytest.mark.parametrize("tol", [1e-1, 1e-4, 1e-8])
def test_the_certificate_bounds_the_penalised_cost_and_the_hard_rows(rng, tol):
    def measures(data, x):
        (_, _, _, w, omega), size = rows(data), np.abs(violations(data, x))
        hard = (w == inf) & (omega == 0)
        w, omega, outside = w[~hard], omega[~hard], size[~hard]
        y = np.minimum(np.divide(outside, omega, out=w.copy(), where=omega > 0), w)
        return cost(data, x) + np.sum(y * outside - omega * y**2 / 2), np.linalg.norm(size[hard])

    for _ in range(30):
        data = draw(rng)
        solution = jax.device_get(jaxqp.solve(**data, tol=tol))
        (total, excess), bounds = measures(data, solution.x), solution.certificate
        assert solution.status == Status.SOLVED and max(bounds.gap, bounds.excess) <= tol
        assert total - measures(data, reference(data)[0])[0] <= bounds.gap + 1e-10 and excess <= bounds.excess + 1e-13
        assert solution.objective == pytest.approx(cost(data, solution.x), abs=1e-12)
        assert solution.residual == pytest.approx(np.linalg.norm(violations(data, solution.x)), abs=1e-12)


@pytest.mark.parametrize(("price", "status"), [(0.5, Status.UNBOUNDED), (2.0, Status.SOLVED)])
def test_a_penalty_below_the_slope_leaves_the_cost_unbounded(price, status):
    solution = jaxqp.solve(0.0, [-1.0], G=[1.0], h=3.0, penalty=price)
    assert solution.status == status and (status == Status.UNBOUNDED or solution.x[0] == pytest.approx(3))


@pytest.mark.parametrize(("name", "length"), [("penalty", M + P), ("softness", M + P), ("h_lower", P)])
@pytest.mark.parametrize("shape", [(1,), (M,), (M + P + 1,), (3, M + P)])
def test_a_wrong_length_is_refused_with_the_right_one(rng, name, length, shape):
    with pytest.raises(ValueError, match=rf"{name} has shape \({shape[0]},.*must be \({length},\) or a scalar"):
        jaxqp.solve(**draw(rng) | {name: np.ones(shape)})


def test_h_lower_needs_G():
    with pytest.raises(ValueError, match="h_lower was given without G"):
        jaxqp.solve(1.0, np.ones(2), h_lower=0.0)


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, np.nan) for name in ALL]
    + [
        ("penalty", -1e-3),
        ("penalty", -inf),
        ("softness", -1e-3),
        ("softness", inf),
        ("h_lower", 50),
        ("h_lower", inf),
    ],
)
def test_invalid_values(rng, name, value):
    data = draw(rng)
    data[name][3] = value
    solution = jaxqp.solve(**data)
    assert solution.status == Status.INVALID_INPUT and np.isnan(solution.x).all() and name in solution.message
    assert not any(leaf.any() for leaf in reverse(data, direction(rng, solution[:6])).values())


@pytest.mark.parametrize("name", ["penalty", "softness"])
def test_a_negative_scalar_weight_is_invalid(rng, name):
    data = draw(rng) | {"penalty": 1.0, "softness": 1.0}
    assert jax.jit(lambda d: jaxqp.solve(**d))(data | {name: -1.0}).status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    "option",
    [
        {"penalty": 1.0},
        {"softness": np.ones(1)},
        {"warm_start": np.zeros(2)},
        {"h_lower": 0.0, "G": np.ones(2), "h": 1.0},
    ],
    ids=lambda option: next(iter(option)),
)
def test_algorithm_1_refuses_each_option_by_name(option):
    with pytest.raises(ValueError, match=f"cannot take {next(iter(option))}. Use method='long_step'"):
        jaxqp.solve(1.0, np.ones(2), np.ones(2), 1.0, lb=-1.0, ub=1.0, method="short_step", **option)
