"""`Reason` names the argument that made a solve invalid, inside `jit` and for each sample of a batch."""

import jax
import numpy as np
import pytest

import jaxqp
from jaxqp import Reason, Status

inf, nan = np.inf, np.nan
VALID = {
    **{"F": np.eye(2), "g": np.ones(2), "Q": np.eye(2), "c": np.ones(2), "A": np.ones((1, 2)), "b": np.ones(1)},
    **{"G": np.eye(2), "h": np.full(2, 2.0), "h_lower": np.full(2, -2.0), "lb": -np.ones(2), "ub": np.ones(2)},
    **{"penalty": np.ones(3), "softness": np.ones(3), "smoothing": 0.0, "gradient_smoothing": 0.0, "tol": 1e-6},
}
FAULTS = [
    *((name, nan, f"INVALID_{name}") for name in VALID),
    *((name, inf, f"INVALID_{name}") for name in ("F", "g", "Q", "A", "b", "G", "h_lower", "lb", "softness")),
    *((name, -inf, f"INVALID_{name}") for name in ("b", "h", "ub")),
    *((name, -1.0, f"INVALID_{name}") for name in ("penalty", "softness", "smoothing", "gradient_smoothing", "tol")),
    ("lb", 3.0, "CROSSED_BOUNDS"),
    ("h", -3.0, "CROSSED_ROWS"),
]


@pytest.mark.parametrize("solve", [jaxqp.solve, jaxqp.solve_least_squares])
def test_each_fault_is_named_and_harms_no_other_sample(solve):
    names = [name for name in VALID if solve is jaxqp.solve_least_squares or name not in ("F", "g")]
    faults = [fault for fault in FAULTS if fault[0] in names]
    batch = {name: np.stack([VALID[name]] * (len(faults) + 1)) for name in names}
    for k, (name, value, _) in enumerate(faults):
        batch[name].reshape(len(faults) + 1, -1)[k, -1] = value
    solution = jax.jit(jax.vmap(lambda data: solve(**data)))(batch)
    assert solution.status.tolist() == [Status.INVALID_INPUT] * len(faults) + [Status.SOLVED]
    assert [Reason(code).name for code in solution.reason.tolist()] == [reason for *_, reason in faults] + ["NONE"]
    for k, (name, *_) in enumerate(faults):
        assert name in jax.tree.map(lambda field, k=k: field[k], jax.device_get(solution)).message.split()[:4]


def test_the_error_names_the_sample_the_argument_and_the_cure():
    solution = jax.vmap(lambda c: jaxqp.solve(1.0, c))(np.array([[1.0], [inf]]))
    with pytest.raises(jaxqp.SolveError, match=r"INVALID_INPUT in 1 of 2 samples \[1\]: c holds .* finite bound"):
        solution.raise_for_status()


def test_a_traced_bound_of_standard_form_is_named():
    reasons = jax.vmap(lambda bound: jaxqp.solve_standard(1.0, 0.0, [1.0], 1.0, bound=bound).reason)
    assert reasons(np.array([nan, -1.0, 5.0])).tolist() == [Reason.INVALID_bound] * 2 + [Reason.NONE]


def test_an_infinite_tol_is_invalid_inside_jit_too():
    assert jax.jit(lambda tol: jaxqp.solve(1.0, [1.0], tol=tol).reason)(np.inf) == jaxqp.Reason.INVALID_tol
