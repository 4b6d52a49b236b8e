"""`jaxqp.torch.diagnose`, and the strict check of a solution of tensors."""

import importlib

import pandas as pd
import pytest

import jaxqp

torch = pytest.importorskip("torch")
bridge = importlib.import_module("jaxqp.torch")
pytestmark = pytest.mark.usefixtures("default_jax")


@pytest.mark.parametrize(("dtype", "sparse"), [(torch.float32, False), (torch.float64, True)])
def test_a_conflict(dtype, sparse):
    c, A = torch.zeros(2, dtype=dtype, requires_grad=True), torch.ones(1, 2, dtype=dtype)
    data = (torch.ones(1, 2), c, A.to_sparse() if sparse else A, 3.1)
    solution = bridge.solve(*data, ub=1.0)
    found = bridge.diagnose(*data, ub=pd.Series({"a": 1.0, "b": 1.0}), warm_start=solution)
    assert "A[0] is 1.1 below its limit of 3.1" in str(found) and "ub['b'] = 1" in str(found)
    torch.testing.assert_close(
        found.violation, torch.tensor([-1.1], dtype=dtype), atol=0, rtol=4 * torch.finfo(dtype).eps
    )
    assert torch.equal(found.solution.x, solution.x) and found.direction is None
    with pytest.raises(jaxqp.SolveError, match="LEAST_SQUARES"):
        solution.raise_for_status().raise_for_status(strict=True)


def test_a_direction_and_least_squares():
    assert bridge.diagnose(torch.tensor([1.0, -1.0]), 0.0).direction.tolist() == [0, 1]
    assert "g[1] is nan" in str(bridge.diagnose(F=torch.eye(2), g=torch.tensor([1.0, torch.nan])))


@pytest.mark.parametrize("data", [(torch.ones(4, 2, 2), 0.0), (1.0, torch.ones(4, 2))])
def test_a_batch_is_refused(data):
    with pytest.raises(ValueError, match="Pass one sample"):
        bridge.diagnose(*data)
