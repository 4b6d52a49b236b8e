"""pandas arguments are aligned by label, and a masked entry is a missing value."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pages import ROOT
from references import assert_close

import jaxqp
from jaxqp import Reason, Status
from jaxqp._inputs.arrays import Arguments
from jaxqp._inputs.labels import aligned

X, EQUAL, LIMITED, FITTED = list("wxyz"), ["e0", "e1"], ["g0", "g1", "g2"], list(range(10, 15))
AXES = {
    **{"Q": (X, X), "c": (X,), "A": (EQUAL, X), "b": (EQUAL,), "G": (LIMITED, X), "h": (LIMITED,), "lb": (X,)},
    **{"ub": (X,), "h_lower": (LIMITED,), "penalty": (EQUAL + LIMITED,), "softness": (EQUAL + LIMITED,)},
    **{"warm_start": (X,), "F": (FITTED, X), "g": (FITTED,)},
}


def problem(rng, solve=jaxqp.solve_least_squares):
    data = {name: rng.normal(size=tuple(map(len, axes))) for name, axes in AXES.items()}
    data |= {name: 0.3 * abs(data[name]) for name in ("h", "ub", "penalty", "softness")}
    data |= {name: -0.3 * abs(data[name]) for name in ("h_lower", "lb")} | {"Q": data["Q"] @ data["Q"].T}
    return {name: data[name] for name in data if solve is jaxqp.solve_least_squares or name not in ("F", "g")}


def shuffled(rng, name, array):
    """With labels, and each axis in an order of its own."""
    value = (pd.DataFrame if array.ndim == 2 else pd.Series)(array, *AXES[name])
    for axis, length in enumerate(array.shape):
        value = value.take(rng.permutation(length), axis=axis)
    return value


@pytest.mark.parametrize("solve", [jaxqp.solve, jaxqp.solve_least_squares])
@pytest.mark.parametrize("seed", range(8))
def test_any_order_is_the_same_problem(solve, seed):
    data = problem(rng := np.random.default_rng(seed), solve)
    given = {name: shuffled(rng, name, array) for name, array in data.items()}
    given["lb"] = given["lb"].to_frame()
    expected, found = solve(**data), solve(**given)
    variables = given["F"].columns if "F" in given else given["Q"].index
    for field, order, usual in (("x", variables, X), ("y", given["A"].index, EQUAL), ("z", given["G"].index, LIMITED)):
        assert_close(pd.Series(getattr(found, field), order)[usual].to_numpy(), getattr(expected, field), 1e-9)
    warm_start = given.pop("warm_start")
    _, guess, labels = aligned(Arguments(**given), warm_start)
    assert [list(own) for own in labels] == [list(variables), list(given["A"].index), list(given["G"].index)]
    assert guess.equals(warm_start[variables])


def test_the_other_functions_align_too(rng):
    data = {name: array for name, array in problem(rng).items() if name in ("Q", "c", "A", "b")}
    given = {"Q": pd.DataFrame(data["Q"], X, X), "A": pd.DataFrame(data["A"], EQUAL, X)[X[::-1]]}
    given |= {"c": pd.Series(data["c"], X)[::-1], "b": pd.Series(data["b"], EQUAL)[::-1]}
    for solve in (jaxqp.solve_box, jaxqp.solve_standard):
        assert_close(solve(**given).x, solve(**data).x, 1e-12)
    assert jaxqp.parameters(**given, tol=1e-3) == jaxqp.parameters(**data, tol=1e-3)
    with pytest.raises(ValueError, match="labels of c"):
        jaxqp.history(**given | {"c": given["c"].rename(str.upper)})


def series(values, labels):
    return pd.Series(np.array(values, float), list(labels))


def frame(rows, columns):
    return pd.DataFrame(np.arange(4.0).reshape(2, 2) + 1, rows and list(rows), columns and list(columns))


PAIRS = pd.MultiIndex.from_tuples([(1, 2), (2, 1)], names=["from", "to"])


@pytest.mark.parametrize(
    ("given", "name", "expected"),
    [
        ({"Q": frame(None, None), "c": series([1, 2], [1, 0])}, "c", [2, 1]),
        ({"Q": frame(None, None), "c": series([1, 2], "ba"), "lb": series([1, 2], "ab")}, "lb", [2, 1]),
        ({"Q": frame("ba", "ba"), "c": pd.Series([1, 2])}, "c", [1, 2]),
        ({"Q": frame(None, "ab"), "F": frame(None, "ba")}, "Q", [[4, 3], [2, 1]]),
        ({"Q": series([1, 2], "aa"), "c": series([3, 4], "aa")}, "c", [3, 4]),
        ({"c": series([0, 0], "ab"), "A": series([1, 2], "ba")}, "A", [2, 1]),
        ({"c": series([0, 0], "ab"), "A": [series([1, 2], "ba"), [3, 4]]}, "A", [[2, 1], [3, 4]]),
        ({"A": [series([1, 2], "ba"), series([3, 4], "ab")]}, "A", [[1, 2], [4, 3]]),
        ({"h": series([1, 2], "ab"), "h_lower": series([1, 2], "ba")}, "h_lower", [2, 1]),
        ({"G": frame("ab", None), "penalty": series([1, 2, 3], "bea")}, "penalty", [2, 3, 1]),
        ({"A": frame("ab", None), "softness": series([1, 2, 3], "bga")}, "softness", [3, 1, 2]),
        ({"A": frame(None, None), "G": frame(None, None), "penalty": pd.Series([1, 2, 3, 4])}, "penalty", [1, 2, 3, 4]),
        ({"Q": pd.Series([1, 2], PAIRS), "c": pd.Series([1, 2], PAIRS).swaplevel()[::-1]}, "c", [1, 2]),
    ],
)
def test_what_counts_as_a_label(given, name, expected):
    arguments, _, _ = aligned(Arguments(**{"Q": 1.0, "c": 0.0} | given))
    assert np.array(getattr(arguments, name)).tolist() == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c": series([1, 2], "az")}, r"labels of c .* of Q \(missing \['b'\]; extra \['z'\]\).*to_numpy"),
        ({"ub": series([1], "a")}, r"labels of ub .*missing \['b'\]"),
        ({"c": series([1, 2, 3], "bab")}, r"repeated \['b'\]"),
        ({"Q": series([1, 2, 3], "aab"), "c": series([1, 2, 3], "aba")}, "repeated"),
        ({"Q": frame("ab", "ac")}, "labels of Q's columns"),
        ({"Q": frame(None, None), "c": series([1, 2], [1, 2])}, r"missing \[0\]; extra \[2\]"),
        ({"A": frame("rs", "ab"), "b": series([1, 2], "ab")}, "labels of b .* of A"),
        ({"G": frame("rs", "ab"), "h": 1, "penalty": series([1, 2], "rt")}, "labels of penalty"),
        ({"A": [1, 1], "b": 1, "G": frame([1, 0], "ab"), "h": 1, "penalty": pd.Series([1, 2, 3])}, "labels of penalty"),
        ({"warm_start": series([1, 2], "AB")}, "labels of warm_start"),
        ({"c": pd.DataFrame(np.ones((5, 2)))}, "jax.vmap"),
    ],
)
def test_labels_that_cannot_be_matched(given, message):
    with pytest.raises(ValueError, match=message):
        jaxqp.solve(**{"Q": frame("ab", "ab"), "c": 0.0} | given)


def test_another_order_does_not_hide_an_upper_triangle():
    with pytest.raises(ValueError, match="upper triangular"):
        jaxqp.solve_least_squares(frame(None, "ba"), 0.0, Q=frame("ab", "ab") * np.tri(2).T)


def test_pandas_is_not_imported():
    script = "import sys, jaxqp._api as api; api.aligned(api.Arguments(1, [1])); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, timeout=120)


@pytest.mark.parametrize("name", AXES)
def test_a_masked_entry_is_missing(rng, name):
    data = problem(rng)
    whole = np.ma.array(data[name], mask=False)
    masked = np.ma.array(data[name], mask=np.arange(whole.size) == 1)
    x = jaxqp.solve_least_squares(**data).x
    assert_close(jaxqp.solve_least_squares(**data | {name: whole}).x, x, 1e-12)
    for value in (masked, list(masked), masked.astype(int)):
        solution = jaxqp.solve_least_squares(**data | {name: value})
        if name == "warm_start":
            assert_close(solution.x, x, 1e-9)
        else:
            assert (solution.status, solution.reason) == (Status.INVALID_INPUT, Reason[f"INVALID_{name}"])


def test_a_masked_entry_outside_a_solve():
    with pytest.raises(ValueError, match="c holds a NaN"):
        jaxqp.parameters(1.0, np.ma.array([1, 2], mask=[0, 1]), [1, 1], 1, 1e-3)
    with pytest.raises(ValueError, match="tol must be"):
        jaxqp.solve(1.0, 0.0, tol=np.ma.array(1e-3, mask=True))
