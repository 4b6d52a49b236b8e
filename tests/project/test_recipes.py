"""The functions on the page of recipes, and their gradients, against Clarabel."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from pages import PAGES, run_page


@pytest.fixture(scope="module")
def page():
    return run_page("recipes.md", PAGES["recipes.md"].blocks)


@pytest.fixture(scope="module")
def portfolio(page):
    """The weights, and their Jacobians by reverse mode."""
    return jax.jit(lambda *data: (page["portfolio"](*data), jax.jacrev(page["portfolio"], (0, 1, 2))(*data)))


def clarabel(x, cost, constraints):
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value


def conic_portfolio(returns, covariance, limit):
    x = cp.Variable(len(returns), nonneg=True)
    return clarabel(x, -returns @ x, [cp.sum(x) == 1, cp.norm(np.linalg.cholesky(covariance).T @ x) <= limit])


def unpadded(Q, c, A, b, G, h, lb, ub):
    x = cp.Variable(len(c))
    return clarabel(
        x, cp.quad_form(x, Q) / 2 + c @ x, [G @ x <= h, lb <= x, x <= ub, *([A @ x == b] if len(b) else [])]
    )


def test_padding_keeps_the_solutions_and_their_derivatives(page, rng):
    def solve(problems):
        return page["solve_batch"](page["padded_batch"](problems)).x

    problems = page["problems"]
    moves = [{name: rng.normal(size=a.shape) * (name != "Q") for name, a in problem.items()} for problem in problems]
    for problem, move, x, dx in zip(problems, moves, *jax.jvp(solve, (problems,), (moves,)), strict=True):
        ahead, behind = (unpadded(**{k: problem[k] + step * move[k] for k in move}) for step in (1e-4, -1e-4))
        padding = (0, len(x) - len(ahead))
        np.testing.assert_allclose(x, np.pad(unpadded(**problem), padding), atol=1e-7)
        np.testing.assert_allclose(dx, np.pad((ahead - behind) / 2e-4, padding), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("argument", range(3))
def test_the_portfolio_has_the_gradient_of_the_conic_problem(page, portfolio, rng, argument):
    data = [page["returns"], page["covariance"], np.array(0.08)]
    x, jacobians = portfolio(*data)
    np.testing.assert_allclose(x, conic_portfolio(*data), atol=1e-5)
    move = rng.normal(size=data[argument].shape) * abs(data[argument]).mean()
    move = (move + move.T) / 2
    ahead, behind = (
        conic_portfolio(*(value + step * move if k == argument else value for k, value in enumerate(data)))
        for step in (3e-3, -3e-3)
    )
    expected = (ahead - behind) / 6e-3
    error = np.tensordot(jacobians[argument], move, move.ndim) - expected
    assert np.linalg.norm(error) < 3e-3 * np.linalg.norm(expected)


def test_a_limit_that_is_slack_or_out_of_reach(page, portfolio):
    returns, covariance, least = page["returns"], page["covariance"], cp.Variable(8, nonneg=True)
    safest = clarabel(least, cp.quad_form(least, covariance), [cp.sum(least) == 1])
    for limit, expected in ((1.0, returns == returns.max()), (1e-3, safest)):
        x, jacobians = portfolio(returns, covariance, np.array(limit))
        np.testing.assert_allclose(x, expected, atol=1e-4)
        assert not jacobians[2].any() and all(np.isfinite(jacobian).all() for jacobian in jacobians)
