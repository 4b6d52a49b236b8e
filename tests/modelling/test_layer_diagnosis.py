"""`Layer.diagnose` speaks of the user's own constraints, variables and parameters."""

import pickle
import re

import cvxpy as cp
import jax
import numpy as np
import pytest

from jaxqp import Status
from jaxqp.cvxpy import Layer


def listed(diagnosis):
    return [line.strip() for line in str(diagnosis).splitlines() if re.match(r"  \S", line)]


@pytest.fixture(scope="module")
def transport():
    """CVXPY adds rows and variables for the norm, and stores the matrix by columns."""
    flow = cp.Variable((2, 3), nonneg=True, name="flow")
    cap, demand = cp.Parameter((2, 3), name="cap"), cp.Parameter(3, nonneg=True, name="demand")
    constraints = [cp.norm1(flow - 1) <= 50, cp.sum(flow, axis=0) == demand, flow <= cap]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(flow - 1)), constraints)
    return problem, pickle.loads(pickle.dumps(Layer(problem, [cap, demand], [flow])))


def test_a_conflict_names_the_constraints(transport):
    problem, layer = transport
    cap, demand = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([1.0, 9, 1])
    found, (_, balance, capacity) = layer.diagnose(cap, demand), problem.constraints
    assert listed(found) == [
        f"constraints[1][1] ({balance}) is violated by 2",
        f"constraints[2][0, 1] ({capacity}) holds flow[0, 1] at 2",
        f"constraints[2][1, 1] ({capacity}) holds flow[1, 1] at 5",
    ]
    problem.variables()[0].value = np.asarray(layer(cap, demand)[0])
    problem.param_dict["cap"].value, problem.param_dict["demand"].value = cap, demand
    for ours, constraint in zip(found.violation, problem.constraints, strict=True):
        assert ours.shape == constraint.shape
        np.testing.assert_allclose(abs(ours), constraint.residual, atol=1e-12)


def test_crossed_bounds_name_both(transport):
    found = transport[1].diagnose(np.array([[1.0, 2, -3], [4, 5, 6]]), np.ones(3))
    assert str(found).startswith("LEAST_SQUARES")
    assert listed(found) == [
        "constraints[2][0, 2] (flow <= cap) is violated by 3",
        "the bound in the attributes of flow[0, 2] holds flow[0, 2] at 0",
    ]


def test_bounds_that_meet_half_way():
    x, low, high = cp.Variable(name="x"), cp.Parameter(name="low"), cp.Parameter(name="high")
    layer = Layer(cp.Problem(cp.Minimize(x), [low <= x, 2 * x <= high]), [low, high], [x])
    found = layer.diagnose(3.0, 2.0)
    assert [line[:14] for line in listed(found)] == ["constraints[1]", "constraints[0]"] and found.violation == [1, 2]


@pytest.mark.parametrize(
    ("cap", "demand", "title", "line"),
    [
        (np.inf, -2.0, "demand breaks its attributes (nonneg)", "demand[2] is -2"),
        (np.inf, np.nan, "demand holds a NaN", "demand[2] is nan"),
        (np.nan, 1.0, "cap holds a NaN", "cap[1, 0] is nan"),
        (1.0, np.inf, "demand holds an infinity", "demand[2] is inf"),
    ],
)
def test_an_invalid_parameter_is_located(transport, cap, demand, title, line):
    found = transport[1].diagnose(np.array([[1, 1, 1], [cap, 1, 1]]), np.array([1, 1, demand]))
    assert found.solution.status == Status.INVALID_INPUT and title in str(found) and listed(found) == [line]


def test_a_parameter_that_is_not_semidefinite():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, name="P")
    found = Layer(cp.Problem(cp.Minimize(cp.sum_squares(P @ x - 1))), [P], [x]).diagnose([[1, 2], [2, 1]])
    assert "P breaks its attributes (PSD): its eigenvalues run from -1 to 3." in str(found)


def test_a_ray_names_variables_that_the_layer_does_not_return():
    x, y, price = cp.Variable(2, name="x"), cp.Variable(name="y"), cp.Parameter()
    problem = cp.Problem(cp.Maximize(price * y - cp.abs(x[0])), [x[1] == -2 * y, x[0] == 1])
    found = Layer(problem, [price], [x]).diagnose(1.0)
    assert listed(found) == ["x[1]: -1", "y: +0.5"]
    ray = dict(zip(problem.variables(), found.direction, strict=True))
    np.testing.assert_allclose(np.r_[ray[x], ray[y]], [0, -1, 0.5], atol=1e-9)


def test_a_penalised_constraint_gives_way_and_a_square_is_not_listed(default_jax, rng):
    x, g, F = cp.Variable(2, name="x"), cp.Parameter(4), rng.normal(size=(4, 2))
    cheap = x <= -1
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g)), [cheap]), [g], [x], penalty={cheap: 1e-6})
    found = layer.diagnose(F @ [2, -3] + np.linalg.svd(F)[0][:, -1], max_iter=50)
    assert "give way" in str(found) and listed(found) == [f"constraints[0][0] ({cheap}) is violated by 3"]


def test_a_constraint_is_shown_without_its_large_constants(rng):
    x, b = cp.Variable(9, name="x"), cp.Parameter(12, name="b")
    layer = Layer(cp.Problem(cp.Minimize(0), [rng.normal(size=(12, 9)) @ x + np.ones(12) == b]), [b], [x])
    assert "([...] @ x + [...] == b) is violated" in listed(layer.diagnose(np.zeros(12)))[0]


def test_a_problem_without_constraints():
    x, c = cp.Variable(2, name="x"), cp.Parameter(2)
    found = Layer(cp.Problem(cp.Minimize(cp.square(x[0]) + c @ x)), [c], [x]).diagnose(np.ones(2))
    assert found.violation == [] and listed(found) == ["x[1]: -1"]


def test_it_takes_one_concrete_sample(transport):
    with pytest.raises(ValueError, match=r"demand has the batch axes \(4,\)"):
        transport[1].diagnose(np.ones((2, 3)), np.ones((4, 3)))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(transport[1].diagnose)(np.ones((2, 3)), np.ones(3))
