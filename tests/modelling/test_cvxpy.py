"""CVXPY models, through `JAXQP` and `Layer`, against Clarabel and central differences."""

import importlib
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cvxpy.error import DCPError, DPPError
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxqp
from jaxqp import Status
from jaxqp.cvxpy import JAXQP, Layer

pytestmark = pytest.mark.filterwarnings(
    "ignore:(Reading from|Writing to) a sparse CVXPY expression", "ignore:You are solving a parameterized problem"
)
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
MODELS = {}


def model(function):
    """Register a function from a generator to a problem whose parameters have values. Its solution is unique."""
    MODELS[function.__name__] = function
    return function


def given(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


@model
def simplex(rng):
    x = cp.Variable(5, nonneg=True)
    return least(cp.sum_squares(x - given(rng.normal(size=5))) + 7, cp.sum(x) == given(2.0))


@model
def nonnegative_least_squares(rng):
    x = cp.Variable(4)
    return least(3 * cp.sum_squares(given(rng.normal(size=(7, 4))) @ x - given(rng.normal(size=7))), x >= 0)


@model
def lasso(rng):
    x = cp.Variable(4)
    fit = cp.sum_squares(given(rng.normal(size=(6, 4))) @ x - given(rng.normal(size=6)))
    return least(fit + given(0.8, nonneg=True) * cp.norm1(x))


@model
def huber(rng):
    x = cp.Variable(2)
    return least(cp.sum(cp.huber(given(rng.normal(size=(7, 2))) @ x - given(2 * rng.normal(size=7)), 0.8)))


@model
def chebyshev(rng):
    x = cp.Variable(2)
    return least(cp.norm_inf(given(rng.normal(size=(6, 2))) @ x - given(rng.normal(size=6))))


@model
def support_vectors(rng):
    w, bias, labels = cp.Variable(2), cp.Variable(), np.array([1, -1] * 4)
    margins = cp.multiply(labels, given(rng.normal(size=(8, 2))) @ w + bias)
    return least(cp.sum(cp.pos(1 - margins)) + given(0.3, nonneg=True) * cp.sum_squares(w) + cp.square(bias))


@model
def portfolio(rng):
    w, root = cp.Variable(5), rng.normal(size=(5, 5))
    gain = given(rng.normal(size=5)) @ w - given(0.4, nonneg=True) * cp.quad_form(w, root @ root.T) + given(1.5)
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, 2 * w <= given(rng.uniform(0.6, 0.9, 5))])


@model
def linear_program(rng):
    x = cp.Variable(4, bounds=[-1, np.array([1.0, 2.0, 3.0, 4.0])])
    rows = given(rng.normal(size=(3, 4))) @ x <= given(rng.uniform(0.1, 0.5, 3))
    return cp.Problem(cp.Maximize(given(rng.normal(size=4)) @ x), [rows])


@model
def tracking(rng):
    x, u, target = cp.Variable((2, 4)), cp.Variable((1, 3)), given(rng.normal(size=2))
    cost = sum(cp.quad_form(2 * x[:, t] - target, np.array([[2.0, 0.5], [0.5, 1.0]])) for t in range(1, 4))
    motion = x[:, 1:] == given(np.array([[1.0, 0.3], [0.0, 0.9]])) @ x[:, :-1] + np.array([[0.1], [1.0]]) @ u
    return least(cost + cp.sum_squares(u), motion, x[:, 0] == given(np.array([2.0, 1.0])), cp.abs(u) <= 0.6)


@model
def transport(rng):
    plan = cp.Variable((2, 3), nonneg=True)
    cost = cp.sum(cp.multiply(given(rng.uniform(0, 3, (2, 3))), plan)) + cp.sum_squares(plan)
    demand = cp.sum(plan, axis=0) == given(np.array([0.3, 0.5, 0.9]))
    return least(cost, demand, cp.sum(plan, axis=1) <= 1, plan <= given(rng.uniform(0.5, 0.8, (2, 3))))


@model
def symmetric_matrices(rng):
    X, M = cp.Variable((3, 3), symmetric=True), rng.normal(size=(3, 3))
    cost = cp.sum_squares(X - given(M + M.T, symmetric=True)) + cp.trace(given(M @ M.T, PSD=True) @ X)
    return least(cost, cp.trace(X) == 1, X[0, 1] >= given(0.5))


@model
def diagonal_matrices(rng):
    D, scale = cp.Variable((3, 3), diag=True), given(np.diag(rng.uniform(1, 2, 3)), diag=True)
    return least(cp.sum_squares(scale @ D - given(rng.normal(size=(3, 3)))), cp.trace(D) >= 2)


@model
def sparsity_patterns(rng):
    pattern = (np.array([0, 0, 1, 2]), np.array([0, 2, 1, 0]))
    X, M = cp.Variable((3, 3), sparsity=pattern), cp.Parameter((3, 3), sparsity=pattern)
    M.value_sparse = sp.coo_array((rng.uniform(1, 2, 4), pattern), shape=(3, 3))
    return least(cp.sum_squares(X - given(rng.normal(size=(3, 3)))), cp.sum(M @ X) == 1)


@model
def several_bounds(rng):
    x, floor = cp.Variable(5, nonpos=True), given(np.array([-1.0, -3.0, -0.5, -4.0, -4.0]))
    cost = cp.sum_squares(x - given(np.array([-5.0, -5.0, 1.0, -1.0, -5.0])))
    return least(cost, x >= floor, -3 * x[:3] <= given(6.0), x[4] >= -2.5, given(2.0) * x[3] <= -3)


@model
def weighted_squares(rng):
    x = cp.Variable(5)
    fit = given(rng.uniform(1, 2, 5), nonneg=True) @ cp.square(x - rng.normal(size=5))
    scaled = cp.sum_squares(cp.multiply(given(rng.uniform(1, 2, 5)), x) - 1)
    return least(fit + scaled + given(0.7, nonneg=True) * cp.sum_squares(cp.diff(x)) + cp.quad_over_lin(x[:2], 4))


@model
def squares_by_column(rng):
    X = cp.Variable((2, 3))
    cost = np.array([1.0, 2.0, 3.0]) @ cp.sum_squares(X - given(rng.normal(size=(2, 3))), axis=0)
    return least(cost, cp.sum(X) == 4)


@model
def atoms_of_constants(rng):
    x, weights = cp.Variable(3), cp.sqrt(rng.uniform(1, 4, 3))
    cost = cp.sum_squares(cp.multiply(weights, x) - given(rng.normal(size=3))) + cp.log(2.0)
    return least(cost + cp.quad_form(x, cp.diag(weights)), cp.sum(x) >= cp.exp(1.0))


def dense(value):
    return np.asarray(value.toarray() if sp.issparse(value) else value, float)


def values_of(problem):
    return [dense(parameter.value) for parameter in problem.parameters()]


def answers(problem):
    """The variables, and then the multipliers."""
    return [dense(v.value) for v in problem.variables()] + [dense(c.dual_value) for c in problem.constraints]


def whole_layer(problem, **options):
    duals = [constraint.dual_variables[0] for constraint in problem.constraints]
    return Layer(problem, problem.parameters(), problem.variables() + duals, **options)


def assert_all_close(ours, theirs, atol=1e-6):
    for a, b in zip(ours, theirs, strict=True):
        assert np.shape(a) == np.shape(b)
        assert_allclose(a, b, atol=atol, rtol=0)


def projection():
    x, point, cap = cp.Variable(3, nonneg=True, name="x"), cp.Parameter(3, name="point"), cp.Parameter(name="cap")
    return least(cp.sum_squares(x - point), cp.sum(x) == 1, x <= cap), [point, cap], [x]


@pytest.fixture(scope="module")
def project():
    return Layer(*projection())


POINT, NEAREST = np.array([0.9, 0.5, -0.4]), np.array([0.7, 0.3, 0.0])


@pytest.fixture
def handed(monkeypatch):
    """The arguments that `jaxqp.solve` gets for a layer's values. Nothing is solved."""

    class Caught(Exception):
        pass

    def catch(**arguments):
        raise Caught(arguments)

    def arguments(function, *values):
        monkeypatch.setattr(jaxqp, "solve", catch)
        with pytest.raises(Caught) as caught:
            function(*values)
        return {name: value for name, value in caught.value.args[0].items() if value is not None}

    return arguments


# Answers and gradients


@pytest.mark.parametrize("name", MODELS)
def test_solver_matches_clarabel(name, rng):
    if name == "atoms_of_constants" and cp.__version__.startswith("1.8."):
        pytest.skip("CVXPY 1.8 refuses it before it asks a QP solver")
    problem = MODELS[name](rng)
    value, expected = problem.solve(**TIGHT), answers(problem)
    assert problem.solve(solver=JAXQP()) == pytest.approx(value, abs=1e-8)
    assert problem.status == cp.OPTIMAL and problem.solution.opt_val == pytest.approx(value, abs=1e-8)
    assert_all_close(answers(problem), expected)


@pytest.mark.parametrize("name", MODELS)
def test_layer_matches_clarabel_and_central_differences(name, rng):
    problem = MODELS[name](rng)
    values, layer = values_of(problem), whole_layer(problem)
    value, expected = problem.solve(**TIGHT), answers(problem)
    weights = [rng.normal(size=answer.shape) for answer in expected]

    def loss(values):
        outputs, solution = layer.solve(*values)
        total = solution.objective + sum(jnp.sum(w * output) for w, output in zip(weights, outputs, strict=True))
        return total, (outputs, solution)

    step = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, (outputs, solution)), gradient = step(values)
    assert solution.status == Status.SOLVED and solution.residual < 1e-10
    assert float(solution.objective) == pytest.approx(value, abs=1e-8)
    assert_all_close(outputs, expected)
    for k, at in enumerate(values):
        move = 1e-6 * rng.normal(size=at.shape) * (at != 0)  # within a pattern
        ahead, behind = (step([*values[:k], at + sign * move, *values[k + 1 :]])[0][0] for sign in (1, -1))
        assert_allclose(np.sum(gradient[k] * move), (ahead - behind) / 2, rtol=1e-5, atol=1e-12)
    assert any(np.any(part) for part in gradient)


@pytest.mark.parametrize("name", ["tracking", "lasso"])
def test_sparse_matrices_give_the_same(name, rng):
    problem = MODELS[name](rng)
    values = values_of(problem)
    problem.solve(**TIGHT)
    expected = answers(problem)

    def gradient(layer):
        return jax.grad(lambda values: (jnp.sum((outputs := layer(*values))[0] ** 2), outputs), has_aux=True)(values)

    ours, outputs = gradient(whole_layer(problem, sparse=True))
    assert_all_close(outputs, expected)
    assert_all_close(ours, gradient(whole_layer(problem, sparse=False))[0])
    problem.solve(solver=JAXQP(sparse=True))
    assert_all_close(answers(problem), expected)


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="CVXPY 1.8 does not count these as DPP")
def test_parameters_in_quad_form_and_in_the_bounds_attribute(rng):
    root, low = rng.normal(size=(3, 3)), given(np.array([0.5, -9.0, -9.0]))
    x, y, P = cp.Variable(3), cp.Variable(3, bounds=[low, 5]), given(root @ root.T + np.eye(3), PSD=True)
    problem = least(3 * cp.quad_form(x, P) + cp.sum(x), x == y)
    problem.solve(**TIGHT)
    layer = Layer(problem, [P, low], [x])
    gradient = jax.grad(lambda P: layer.solve(P, low.value)[1].objective)(P.value)
    assert_allclose(gradient, 3 * np.outer(x.value, x.value), atol=1e-7)


def test_variables_come_as_asked_and_parameters_need_no_values():
    x, y, p = cp.Variable(2), cp.Variable(), cp.Parameter()
    problem = least(cp.sum_squares(x) + cp.square(y - p), cp.sum(x) == y)
    assert_all_close(Layer(problem, [p], [y])(3.0), [2.0])
    assert_all_close(Layer(problem, [p], [y, x])(3), [2.0, [1.0, 1.0]])
    assert p.value is None and x.value is None and problem.status is None


@pytest.mark.parametrize("present", [None, np.array([5.0, 5.0])])
def test_the_square_of_a_parameter_follows_the_call(present):
    x, p = cp.Variable(2), cp.Parameter(2, value=present)
    _, solution = Layer(least(cp.sum_squares(x - p) + cp.sum(cp.square(p))), [p], [x]).solve(np.array([1.0, 2.0]))
    assert float(solution.objective) == pytest.approx(5)


def test_masks_and_labels_in_the_values(project):
    assert project.solve(np.ma.array(POINT, mask=[0, 1, 0]), 1.0)[1].status == Status.INVALID_INPUT
    assert project.solve(pd.Series([1, None, 0], dtype="Int64"), 1.0)[1].status == Status.INVALID_INPUT
    x, point, cap = cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    layer = Layer(least(cp.sum_squares(x - point), x <= cap), [point, cap], [x])
    assert_allclose(layer(pd.Series({"a": 5, "b": 5, "c": 0}), pd.Series({"b": 2, "c": 3, "a": 1}))[0], [1, 2, 0])


def test_a_constraint_listed_twice_counts_once():
    x = cp.Variable()
    floor = x >= 1
    assert_all_close(Layer(least(cp.square(x), floor, floor), [], floor.dual_variables)(), [2.0])


def test_no_parameters_and_no_constraints():
    x = cp.Variable(2)
    problem = least(cp.sum_squares(x - np.array([1.0, 2.0])))
    assert_all_close(Layer(problem, [], [x])(), [[1.0, 2.0]])
    problem.solve(solver=JAXQP())
    assert_allclose(x.value, [1.0, 2.0])
    assert problem.status == cp.OPTIMAL


# Transformations and types


def test_jacobians(project):
    expected = np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(jacobian(project))(POINT, np.inf)[0], expected, atol=1e-12)


def test_batch_axes_broadcast(project, rng):
    points, caps = rng.normal(size=(2, 1, 3)), np.array([0.4, 0.5, 0.6, 2.0])
    (x,), solution = project.solve(points, caps)
    assert x.shape == (2, 4, 3) and solution.status.shape == (2, 4)
    assert_allclose(x, [[project(point[0], cap)[0] for cap in caps] for point in points], atol=1e-12)
    assert_allclose(jax.vmap(project, (None, 0))(points[1, 0], caps)[0], x[1], atol=1e-12)
    assert jax.eval_shape(project, points[0], 1.0)[0].shape == (1, 3)


def test_an_exported_layer_takes_a_batch_of_any_size(project):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), np.float64)
    exported = jax.export.export(jax.jit(lambda points: project(points, 1.0)[0]))(shape)
    assert_allclose(exported.call(np.stack([POINT, POINT[::-1]])), [NEAREST, NEAREST[::-1]], atol=1e-9)


@pytest.mark.parametrize("caps", [0.6, np.linspace(0.4, 1, 8)], ids=["shared", "whole on each device"])
def test_a_batch_on_an_explicit_mesh(project, rng, caps):
    def run(points):
        (x,), solution = project.solve(points, caps)
        return jnp.sum(x**3), (x, solution.objective)

    points, mesh = rng.normal(size=(8, 3)), jax.make_mesh((4,), ("batch",), (jax.sharding.AxisType.Explicit,))
    spread, step = jax.device_put(points, jax.NamedSharding(mesh, jax.P("batch"))), jax.jit(jax.grad(run, has_aux=True))
    found, expected = step(spread), step(points)
    assert found[1][0].sharding.shard_shape((8, 3)) == (2, 3)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), (found, run(spread)[1]), (expected, expected[1]))


def test_what_is_shared_is_not_batched(monkeypatch, rng):
    x, F, g, cap = cp.Variable(3, nonneg=True), cp.Parameter((5, 3)), cp.Parameter(5), cp.Parameter()
    layer = Layer(least(cp.sum_squares(F @ x - g), cp.sum(x) <= 1, x <= cap), [F, g, cap], [x])
    batched, solve = set(), jaxqp.solve

    @jax.custom_batching.custom_vmap
    def watch(arguments):
        return arguments

    @watch.def_vmap
    def _(size, in_batched, arguments):
        batched.update(name for name, is_batched in in_batched[0].items() if is_batched)
        return arguments, in_batched[0]

    monkeypatch.setattr(jaxqp, "solve", lambda **arguments: solve(**watch(arguments)))
    jax.eval_shape(layer, rng.normal(size=(1, 5, 3)), rng.normal(size=(8, 5)), np.ones(8))
    assert batched == {"b", "ub"}


def test_a_layer_that_has_run_can_be_pickled(project):
    project(POINT, 1.0)
    assert_allclose(pickle.loads(pickle.dumps(project))(POINT, 1.0)[0], NEAREST, atol=1e-9)


def test_float32_stays_float32(project):
    (x,), solution = project.solve(POINT.astype(np.float32), 1.0)
    assert x.dtype == solution.objective.dtype == solution.residual.dtype == jnp.float32
    assert_allclose(x, NEAREST, atol=1e-6)
    assert jax.eval_shape(project, POINT.astype(np.float32), np.array(1.0))[0].dtype == jnp.float64
    assert jax.eval_shape(project, [1, 0, 0], 1)[0].dtype == jnp.float64


def test_options_and_warm_start(rng):
    problem = linear_program(rng)
    values, layer = values_of(problem), whole_layer(problem, max_iter=1)
    assert layer.solve(*values)[1].status == Status.INACCURATE
    values = [np.stack([value, value]) for value in values]
    outputs, cold = layer.solve(*values, max_iter=50)
    again, warm = layer.solve(*values, max_iter=50, warm_start=cold)
    assert (warm.iterations < cold.iterations).all()
    assert_all_close(again, outputs)


def test_gradient_smoothing_may_be_traced():
    x, c = cp.Variable(bounds=[-1, 1]), cp.Parameter()
    layer = Layer(least(c * x), [c], [x])
    slope = jax.jit(jax.grad(lambda c, tau: layer(c, gradient_smoothing=tau)[0]))
    assert slope(0.5, 0.0) == 0 and slope(0.5, 0.3) < -0.5


def test_penalty_and_softness_reach_only_the_users_rows():
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(2)
    cap, total, point = x <= 1, cp.sum(x) == 1, np.array([4.0, -3.0])
    cost = cp.sum_squares(x - p) + cp.norm1(x)
    p.value = point
    for options, written_out in (
        ({"penalty": 0.5}, least(cost + 0.5 * cp.sum(cp.pos(x - 1)) + 0.5 * cp.abs(cp.sum(x) - 1))),
        ({"softness": {total: 0.25}}, least(cost + 2 * cp.square(cp.sum(x) - 1), cap)),
    ):
        written_out.solve(**TIGHT)
        assert_allclose(Layer(least(cost, cap, total), [p], [x], **options)(point)[0], x.value, atol=1e-6)


# What reaches jaxqp


def test_a_projection_is_diagonal_with_bounds(handed):
    arguments = handed(Layer(*projection()), POINT, 1.0)
    shapes = {name: value.shape for name, value in arguments.items()}
    assert shapes == {"Q": (3,), "c": (3,), "A": (1, 3), "b": (1,), "lb": (3,), "ub": (3,)}


def test_least_squares_adds_no_variables(handed, rng):
    problem = nonnegative_least_squares(rng)
    arguments = handed(whole_layer(problem), *values_of(problem))
    assert arguments["A"].shape == (7, 4) and not isinstance(arguments["A"], BCOO)
    assert_allclose(arguments["softness"], 1 / 6)


def test_the_jax_engine_gets_a_middling_problem_sparse(handed):
    x, signal = cp.Variable(100), cp.Parameter(100)
    problem = least(cp.sum_squares(x - signal), cp.diff(x) >= 0)
    assert isinstance(handed(Layer(problem, [signal], [x], engine="jax"), np.ones(100))["G"], BCOO)
    assert not isinstance(handed(Layer(problem, [signal], [x], engine="jax", sparse=False), np.ones(100))["G"], BCOO)


def test_a_large_problem_stays_sparse(handed):
    n = 20_000
    x, signal, slope, weights = cp.Variable(n), cp.Parameter(n), cp.Parameter(n), cp.Parameter(n - 1, nonneg=True)
    problem = least(cp.sum(cp.huber(x - signal)) + slope @ x + weights @ cp.abs(cp.diff(x)), x >= 0)
    tracemalloc.start()
    try:
        arguments = handed(Layer(problem, [signal, slope, weights], [x]), np.ones(n), np.ones(n), np.ones(n - 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(arguments["G"], BCOO) and arguments["G"].nse < 12 * n and arguments["Q"].ndim == 1
    assert peak < 10_000 * n  # one dense n×n array is 16 times as much


# Statuses


def test_layer_reports_a_conflict(project):
    (x,), solution = project.solve(POINT, 0.25)
    assert solution.status == Status.LEAST_SQUARES and float(solution.residual) == pytest.approx(0.25)
    assert_allclose(x, 0.25)


def test_a_conflict_leaves_out_the_squares():
    x = cp.Variable(2, bounds=[0, 1])
    _, solution = Layer(least(cp.sum_squares(x[0] + 2 * x[1] - 13), cp.sum(x) >= 5), [], [x]).solve()
    assert solution.status == Status.LEAST_SQUARES
    assert_allclose([solution.residual, solution.objective], [3, 100])


def test_crossed_bounds_are_a_conflict():
    x, low, high = cp.Variable(2), cp.Parameter(), cp.Parameter()
    layer = Layer(least(cp.sum_squares(x), x >= low, x[0] <= high, x[1] <= 2), [low, high], [x])
    (values,), solution = layer.solve(np.array([3.0, 0.1 + 0.2]), np.array([1.0, 0.3]))
    assert_allclose(values, [[2, 2], [0.3, 0.3]])
    assert solution.status.tolist() == [Status.LEAST_SQUARES, Status.SOLVED]
    assert_allclose(solution.residual, [3**0.5, 0])


def test_a_plain_call_gives_nan_where_there_is_no_answer():
    x, c = cp.Variable(nonneg=True), cp.Parameter()
    layer, costs = Layer(least(c * x, floor := x >= 1), [c], [x, *floor.dual_variables]), np.array([2.0, -1.0, np.nan])
    assert layer.solve(costs)[1].status.tolist() == [Status.SOLVED, Status.UNBOUNDED, Status.INVALID_INPUT]
    assert_allclose(layer(costs), [[1, np.nan, np.nan], [2, np.nan, np.nan]])
    concave = Layer(least(cp.quad_form(X, cp.psd_wrap(np.diag([1.0, -1.0]))), cp.abs(X) <= 1), [], [X])
    assert concave.solve()[1].status == Status.NOT_CONVEX and np.isnan(concave()[0]).all()


def test_a_bad_sample_harms_neither_its_batch_nor_a_shared_gradient(rng):
    x, F, g, w = cp.Variable(3), cp.Parameter((4, 3)), cp.Parameter(4), cp.Parameter(nonneg=True)
    cap, other_cap = cp.Parameter(), cp.Parameter()
    constraints = [x <= cap, x <= other_cap, x >= -1]
    problem = least(cp.sum_squares(F @ x - g) + w * cp.norm1(x) + cap, *constraints)
    layer = Layer(problem, [F, cap, g, w, other_cap], [x, *constraints[0].dual_variables])

    def loss(shared, own):
        outputs, solution = layer.solve(*shared, *own)
        losses = jnp.hstack(outputs).sum(1) + solution.objective + solution.residual
        return jnp.where(solution.success, losses, 0).sum(), solution

    shared, good = (rng.normal(size=(4, 3)), 0.2), (np.tile(rng.normal(size=4), (6, 1)), np.full(6, 0.1), np.ones(6))
    g, w, other_cap = bad = jax.tree.map(np.copy, good)
    w[1], w[2], g[3, 0], g[4, 1], other_cap[5] = -1, np.nan, np.nan, np.inf, np.nan
    step = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    ((of_shared, of_own), solution), ((expected, _), _) = step(shared, bad), step(shared, good)
    assert solution.status.tolist() == [Status.SOLVED] + [Status.INVALID_INPUT] * 5
    assert_all_close(of_shared, [part / 6 for part in expected], 1e-10)
    assert expected[0].any() and not any(part[1:].any() for part in of_own)


@pytest.mark.parametrize(
    ("constraints", "status", "value"),
    [
        (lambda x: [x[0] + x[1] >= 3, x[0] + x[1] <= 1, x[2] <= 1], cp.INFEASIBLE, -np.inf),
        (lambda x: [x[0] + x[1] >= 3, x[0] + x[1] <= 1], cp.INFEASIBLE, -np.inf),
        (lambda x: [x >= 1, x <= 0], cp.INFEASIBLE, -np.inf),
        (lambda x: [x[0] + x[1] >= 1, x[0] + x[1] <= 3], cp.UNBOUNDED, np.inf),
    ],
    ids=["rows", "rows, with a ray", "bounds", "unbounded"],
)
def test_solver_statuses(constraints, status, value):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(x[2]), constraints(x))
    assert (problem.solve(solver=JAXQP()), problem.status, x.value) == (value, status, None)


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="CVXPY 1.8 discards the certificate of every solver")
@pytest.mark.parametrize("kind", ["rows", "rows and bounds", "bounds"])
def test_solver_proves_infeasibility(kind, rng):
    """Farkas's lemma: the rows, weighted by their dual values, add up to 0 ≤ −1."""
    x, A, one = cp.Variable(4), rng.normal(size=(2, 4)), np.eye(4)
    G, h = {
        "rows": (np.r_[A[:1] + A[1:], rng.normal(size=(2, 4)), one], np.r_[1.0, 5.0, 5.0, np.full(4, 1e20)]),
        "rows and bounds": (np.r_[3 * one, -one, -one, np.ones((1, 4))], np.full(13, 0.01)),
        "bounds": (np.r_[2 * one, -one], np.r_[np.ones(6), -0.75, -3.0]),
    }[kind]
    constraints = [A @ x == 1, G @ x <= h]
    problem = least(cp.sum_squares(x), *constraints)
    problem.solve(solver=JAXQP())
    y, z = (constraint.dual_value for constraint in constraints)
    assert problem.status == cp.INFEASIBLE and x.value is None and (z >= 0).all()
    assert_allclose(np.r_[y @ A + z @ G, y.sum() + z @ h], [0, 0, 0, 0, -1], atol=1e-9)


def test_building_a_layer_starts_no_back_end():
    """JAX refuses to change the number of devices once a back end runs."""
    script = """
import cvxpy as cp, jax, jaxqp.cvxpy
x, p = cp.Variable(200), cp.Parameter(200)
jaxqp.cvxpy.Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.diff(x) >= 0, x >= 0]), [p], [x], tol=1e-3)
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2], timeout=120)


def test_solver_options_and_warm_start(rng, capsys):
    problem = linear_program(rng)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JAXQP(max_iter=1))
    assert problem.status == cp.USER_LIMIT
    problem.solve(solver=JAXQP(max_iter=1), max_iter=None, verbose=True)
    assert problem.status == cp.OPTIMAL and "SOLVED" in capsys.readouterr().out

    def iterations(**options):
        problem.solve(solver=JAXQP(), **options)
        return problem.solver_stats.num_iters

    cold = iterations()
    assert iterations() < cold == iterations(warm_start=False)
    assert problem.solver_stats.extra_stats.status == Status.SOLVED


def test_solver_uses_float64_and_leaves_the_flag(default_jax):
    x = cp.Variable(2)
    least(cp.sum_squares(x - np.array([1 + 1e-10, 2.0]))).solve(solver=JAXQP())
    assert x.value[0] == pytest.approx(1 + 1e-10, abs=1e-14, rel=0) and not jax.config.jax_enable_x64


# Errors


X, P = cp.Variable(2, name="x"), cp.Parameter(2, name="p")


@pytest.mark.parametrize(
    ("problem", "error", "words"),
    [
        (least(-cp.sum_squares(X)), DCPError, "not DCP"),
        (least(P[0] * P[1] * X[0]), DPPError, "not DPP"),
        (least(cp.Parameter(nonneg=True) * cp.quad_form(X, cp.Parameter((2, 2), PSD=True))), DPPError, "not DPP"),
        (least(cp.norm2(X - P)), ValueError, "second-order cone"),
        (least(P @ X, cp.sum_squares(X) <= 1), ValueError, "second-order cone"),
        (least(cp.sum(cp.exp(X))), ValueError, "exponential cone"),
        (least(cp.trace(cp.Variable((2, 2), PSD=True))), ValueError, "semidefinite cone"),
        (least(cp.Variable(integer=True, name="k")), ValueError, r"integer variables \(k\)"),
        (least(cp.Variable(boolean=True)), ValueError, "integer variables"),
        (least(cp.real(cp.Variable(complex=True))), ValueError, "complex"),
    ],
)
def test_problems_that_are_refused(problem, error, words):
    with pytest.raises(error, match=words):
        Layer(problem, problem.parameters(), problem.variables())


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"problem": X}, TypeError, "cvxpy.Problem"),
        ({"parameters": []}, ValueError, "missing p"),
        ({"parameters": [P, P]}, ValueError, "twice"),
        ({"parameters": P}, TypeError, "must be a list"),
        ({"parameters": [P, cp.Parameter(name="q")]}, ValueError, "q, which is not in the problem"),
        ({"variables": [cp.Variable(name="y")]}, ValueError, "y, which is not in the problem"),
        ({"variables": [2 * X]}, TypeError, "only cvxpy.Variable"),
        ({"variables": []}, ValueError, "no variables"),
        ({"solver": "SCS"}, TypeError, "no option 'solver'"),
        ({"tol": -1.0}, ValueError, "tol must be"),
        ({"sparse": "yes"}, TypeError, "sparse must be"),
        ({"penalty": -1.0}, ValueError, "at least 0"),
        ({"penalty": [1.0, 2.0]}, ValueError, "dict from constraints"),
        ({"softness": {X >= 1: 1.0}}, ValueError, "one of problem.constraints"),
    ],
)
def test_mistakes_in_building(arguments, error, words):
    with pytest.raises(error, match=words):
        Layer(**{"problem": least(cp.sum_squares(X - P), X >= 0), "parameters": [P], "variables": [X]} | arguments)


@pytest.mark.parametrize(
    ("values", "options", "error", "words"),
    [
        ((POINT,), {}, TypeError, r"\(point, cap\), but it was given 1"),
        ((np.ones(4), 1.0), {}, ValueError, r"point has shape \(4,\), but the parameter has shape \(3,\)"),
        ((1.0, 1.0), {}, ValueError, r"point has shape \(\)"),
        ((np.ones((2, 3)), np.ones(5)), {}, ValueError, r"\(2,\) for point, \(5,\) for cap"),
        ((POINT, None), {}, TypeError, "cap must hold real numbers"),
        ((POINT, 1.0), {"warm_start": POINT}, TypeError, "Solution from layer.solve"),
        ((POINT, 1.0), {"solver_args": {}}, TypeError, "no option 'solver_args'"),
    ],
)
def test_mistakes_in_calling(project, values, options, error, words):
    with pytest.raises(error, match=words):
        project(*values, **options)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # from FiniteSet
def test_solver_errors():
    with pytest.raises(TypeError, match="no option 'eps'"):
        least(cp.sum_squares(X)).solve(solver=JAXQP(), eps=1e-3)
    with pytest.raises(cp.SolverError, match="JAXQP"):
        least(cp.norm2(X)).solve(solver=JAXQP())
    with pytest.raises(cp.SolverError, match="mixed-integer|could not be reduced to a QP"):
        least(cp.Variable(boolean=True)).solve(solver=JAXQP())
    with pytest.raises(cp.SolverError, match="JAXQP"):
        least(cp.sum(X), cp.FiniteSet(X, [1, 2])).solve(solver=JAXQP())
    with pytest.raises(cp.SolverError, match="NOT_CONVEX"):
        least(cp.quad_form(X, cp.psd_wrap(np.diag([1.0, -1.0])))).solve(solver=JAXQP())


def test_cvxpy_is_optional():
    script = "import sys, jaxqp; assert 'cvxpy' not in sys.modules; sys.modules['cvxpy'] = None; import jaxqp.cvxpy"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.stderr.splitlines()[-1].startswith("ImportError") and "pip install" in run.stderr


@pytest.mark.optimised
def test_portfolio_example(default_jax, tmp_path):
    results = importlib.import_module("portfolio").main(quick=True, out=tmp_path)
    assert results["end to end"] > results["least squares"] + 0.1 * abs(results["least squares"]), results
    assert (tmp_path / "portfolio.png").stat().st_size > 10_000
