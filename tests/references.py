"""Answers from other solvers, derivatives from differences, and the derivatives of jaxqp that they check."""

import contextlib
import re

import jax
import numpy as np
import piqp
import pytest
import scipy.sparse

import jaxqp._api


def piqp_solve(data):
    """PIQP's x, y, z and z_box for a feasible problem."""
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    Q, A, G = (scipy.sparse.csc_matrix(data[name]) if name in data else None for name in "QAG")
    solver.setup((Q + Q.T) / 2, data["c"], A, data.get("b"), G, None, data.get("h"), data.get("lb"), data.get("ub"))
    assert solver.solve() == piqp.PIQP_SOLVED
    result = solver.result
    return result.x.copy(), result.y.copy(), result.z_u.copy(), result.z_bu - result.z_bl


def direction(rng, data):
    return jax.tree.map(lambda array: rng.normal(size=np.shape(array)), data)


def differences(function, data, along, step=1e-5):
    """The central difference of a function between pytrees."""
    high, low = (function(jax.tree.map(lambda a, d, t=t: a + t * d, data, along)) for t in (step, -step))
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), high, low)


def inner(a, b):
    return sum(np.vdot(p, q) for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def assert_close(actual, expected, tolerance):
    """Leaf by leaf, relative to 1 + the largest expected entry."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * (1 + np.abs(b).max(initial=0)), equal_nan=False)


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def without_opening():
    """Solves that are traced within it begin with the steps. A limit of their own keeps their kernels apart."""
    read_settings = jaxqp._api.read_settings
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jaxqp._api, "read_settings", lambda *a, **k: read_settings(*a, **k)._replace(max_iter=197))
        patch.setattr(jaxqp._method.opening, "is_promising", lambda _: False)
        yield


def dynamic_control(lowered):
    """The lengths of a program's static loops, and the number of its other loops and its branches."""
    text = lowered.as_text()
    static = re.findall(
        r"cond \{\s+(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i\d+>\s+"
        r"(%\w+) = stablehlo.compare +LT, %\w+, \1,[^\n]*\s+stablehlo.return \3 ",
        text,
    )
    # A choice by platform is a branch on a constant, and then one on its result.
    cases = re.findall(r'(%\w+)\S* = "stablehlo.case"\((%\w+)\)', text)
    known = {result for result, index in cases if index.startswith("%c")}
    branches = sum(not index.startswith("%c") and index not in known for _, index in cases)
    return {int(length) for _, length, _ in static}, text.count("stablehlo.while") - len(static) + branches


def outputs(data):
    return jaxqp.solve(**data)[:6]


@jax.jit
def forward(data, along):
    return jax.jvp(outputs, (data,), (along,))[1]


@jax.jit
def reverse(data, weights):
    return jax.vjp(outputs, data)[1](weights)[0]
