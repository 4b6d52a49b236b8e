"""A layer tests its reading of the problem, and the attributes of its parameters' values."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from jaxqp import Reason, Status
from jaxqp.cvxpy import Layer, _program

pytestmark = pytest.mark.filterwarnings("ignore:(Reading from|Writing to|Accessing) a sparse CVXPY expression")
inf = np.inf


def small_model():
    x, F, g = cp.Variable(2, bounds=[-3, 4]), cp.Parameter((2, 2)), cp.Parameter(2)
    cost = cp.sum_squares(F @ x - g) + cp.norm1(x) + g @ x + 2
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= g]), [F, g], [x]


def test_a_change_in_any_coefficient_of_a_row_or_of_the_cost_is_found(monkeypatch):
    """As if a new CVXPY had changed the meaning of what it hands over."""
    read_tensor, tensors = _program.read_tensor, []

    def changed(constraints, row=None, flip=False):
        tensors.append(tensor := read_tensor(constraints))
        chosen = np.arange(len(tensor.is_equality)) == row
        if flip:
            return tensor._replace(is_equality=tensor.is_equality ^ chosen)
        factors = np.where(chosen[tensor.row], 1.001, 1)
        return tensor._replace(entries=sp.csr_array(tensor.entries.multiply(factors[:, None])))

    monkeypatch.setattr(_program, "read_tensor", changed)
    problem, parameters, variables = small_model()
    rows = len(_program.read_program(problem, parameters, variables).d)
    equality = tensors[0].rows_of[problem.constraints[0].id][0]
    inequalities = np.flatnonzero(~tensors[0].is_equality)
    assert rows == 13 and len(inequalities) == 10
    cost = rows  # its probe follows the constraints
    for row, flip in [*((row, flip) for row in (equality, *inequalities) for flip in (False, True)), (cost, False)]:
        monkeypatch.setattr(_program, "read_tensor", lambda constraints, how=(row, flip): changed(constraints, *how))
        with pytest.raises(RuntimeError, match="cannot read this problem from CVXPY .* pip install"):
            Layer(problem, parameters, variables)


def test_equalities_of_the_other_sign_are_found(monkeypatch):
    get_problem_data = cp.Problem.get_problem_data

    def mislabelled(*args, **kwargs):
        found = get_problem_data(*args, **kwargs)
        found[0]["program"].formatted ^= True
        return found

    monkeypatch.setattr(cp.Problem, "get_problem_data", mislabelled)
    with pytest.raises(RuntimeError, match="differs from CVXPY's own value"):
        Layer(*small_model())


def test_building_leaves_the_values_alone():
    problem, (F, g), (x,) = small_model()
    g.value, x.value, state = np.array([7.0, 8.0]), np.array([1.0, 2.0]), np.random.get_state()[1].copy()
    Layer(problem, [F, g], [x])
    assert (F.value, g.value.tolist(), x.value.tolist()) == (None, [7, 8], [1, 2])
    assert np.array_equal(np.random.get_state()[1], state)


SPARSE = sp.csr_array([[2.0, 0, 1], [0, 3, 0], [1, 0, 2]])


@pytest.mark.parametrize(
    "expression",
    [
        lambda X: cp.kron(SPARSE, X),
        lambda X: cp.hstack([SPARSE @ X, SPARSE]),
        lambda X: cp.multiply(SPARSE, X) + cp.cumsum(X, axis=1),
        lambda X: (X + 1e12) - 1e12,
        lambda X: X - X,
        lambda X: cp.norm(np.ones(2)) * X + cp.lambda_max(np.eye(2)),
        lambda X: X + cp.Variable((3, 3), diag=True, bounds=[-1, 1e20]),
        lambda X: X + cp.Variable((3, 3), symmetric=True, nonneg=True),
    ],
)
def test_a_right_reading_passes(expression):
    X = cp.Variable((3, 3))
    cost = cp.sum_squares(expression(X)) + cp.quad_form(X[0], cp.psd_wrap(SPARSE))
    Layer(cp.Problem(cp.Minimize(cost), [expression(X) <= 1, X[0] >= np.array([-inf, 0, -1e30])]), [], [X])


def echo(shape, **attributes):
    """A layer whose answer is its parameter, as it was read."""
    X, P = cp.Variable(shape), cp.Parameter(shape, **attributes)
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - P))), [P], [X])


def assert_judged(layer, valid, invalid, dtype=float, atol=1e-9):
    (values,), solution = layer.solve(np.array([*valid, *invalid], dtype))
    assert solution.status.tolist() == [Status.SOLVED] * len(valid) + [Status.INVALID_INPUT] * len(invalid)
    assert (solution.reason[len(valid) :] == Reason.INVALID_parameter.value).all()
    assert_allclose(values[: len(valid)], valid, atol=atol, rtol=1e-6)
    assert np.isnan(values[len(valid) :]).all()


GOOD, WRONG = np.array([[[2, 1], [1, 2]], [[0, 0], [0, 0]]]), np.array([[[2, 1], [1, -1e-6]], [[1e9, 0], [0, -1]]])
INDEFINITE = np.array([[[1, 2], [2, 1]], [[0, 1e-3], [1e-3, 1]]])


@pytest.mark.parametrize(
    ("attributes", "valid", "invalid"),
    [
        ({"nonneg": True}, GOOD, WRONG),
        ({"pos": True}, GOOD + 1, WRONG),
        ({"nonpos": True}, -GOOD, -WRONG),
        ({"neg": True}, -GOOD - 1, -WRONG),
        ({"PSD": True}, GOOD, INDEFINITE),
        ({"NSD": True}, -GOOD, -WRONG),
        ({"symmetric": True}, INDEFINITE, [[[1, 1], [0, 1]], [[1, 1.01], [1, 1]]]),
        ({"diag": True}, [np.diag([1, -2]), np.eye(2)], [[[1e9, 1], [1, 1]], [[1, 0], [np.nan, 1]]]),
        ({"sparsity": ([0, 1], [1, 1])}, [[[0, 1], [0, 2]], GOOD[1]], [[[1e-6, 1], [0, 2]], [[0, 0], [3, 0]]]),
        ({"bounds": [0, np.array([[2, 1], [1, inf]])]}, GOOD, [[[0, 1.001], [0, 0]], WRONG[0]]),
        ({"integer": True}, -GOOD, [[[0.5, 1], [1, 1]], WRONG[0]]),
        ({"boolean": True}, [np.eye(2), GOOD[1]], [GOOD[0], np.eye(2) / 2]),
        ({"symmetric": True, "nonneg": True}, GOOD, [WRONG[0], [[1, 1], [0, 1]]]),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_each_attribute_is_tested(attributes, valid, invalid):
    assert_judged(echo((2, 2), **attributes), valid, invalid)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_product_formed_in_float32_is_semidefinite(rng, dtype):
    roots = [rng.normal(size=(12, rank)) * 10 ** rng.uniform(-3, 3, (12, 1)) for rank in rng.integers(1, 14, 200)]
    products = [(L := root.astype(np.float32)) @ L.T.copy() for root in roots]
    assert min(np.linalg.eigvalsh(P.astype(float))[0] for P in products) < 0
    turned = [(V := np.linalg.qr(rng.normal(size=(12, 12)))[0]) * np.r_[-1e-3, np.ones(11)] @ V.T for _ in range(20)]
    assert_judged(echo((12, 12), PSD=True), products, [*turned, np.diag(np.r_[1e7, np.ones(10), -1])], dtype, 1.0)


def test_a_weight_that_is_zero_up_to_rounding_is_zero():
    """Below zero, the variable that stands for |x| could run away."""
    x, w = cp.Variable(), cp.Parameter(nonneg=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.square(x - 1) + w * cp.abs(x))), [w], [x])
    weights = np.array([0.3 - 0.1 - 0.2, 1.0, -1.0])
    assert weights[0] < 0
    assert_allclose(layer(weights)[0], [1, 0.5, np.nan], atol=1e-9)
    assert_allclose(jax.jacfwd(layer)(weights)[0][1:, 1:], [[-0.5, 0], [0, 0]])
    assert "parameter's value breaks" in layer.solve(weights)[1].message


def test_a_limit_may_be_infinite():
    x, cap = cp.Variable(), cp.Parameter(nonneg=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.square(x - 1)), [x <= cap]), [cap], [x])
    assert_allclose(layer(np.array([inf, 0.5, -inf]))[0], [1, 0.5, np.nan])


def test_no_value_is_below_a_bound_of_minus_infinity():
    x, top = cp.Variable(2, nonneg=True), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x <= top]), [top], [x])
    assert layer.solve(np.array([[1, -np.inf], [1, -1.0]]))[1].status.tolist() == [5, 1]
