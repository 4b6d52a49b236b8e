"""The paper's parameters and claims, in arbitrary precision and in the package."""

import jax
import numpy as np
import pytest
from exact import algorithm_1, appendix_c, exact, jacobian, norm, spectral
from mpmath import mp, mpf
from problems import smooth
from references import assert_close

import jaxqp
from jaxqp._inputs.arrays import Arguments, as_data, read
from jaxqp._inputs.options import Settings
from jaxqp._paper import algorithm1, schedule
from jaxqp._paper.box import as_box

# Q, c, A, b, then x* and χ, which can be checked on paper.
TINY = {
    "feasible": ([[1, 0], [0, 1]], [-1, 0], [[1, 1], [0, 0]], [0.5, 0], [0.75, -0.25], 0),
    "rank-deficient": ([[1, 1], [1, 1]], [1, 0], [[1, 1], [2, 2]], [0.5, 1], [-0.5, 1], 0),
    "infeasible": ([[0, 0], [0, 2]], [1, -1], [[1, 0], [1, 0]], [4, 5], [1, 0.5], 5),
}
ROUNDED_DOWN = {"omega", "tau_E", "c_gap", "nu_2", "nu_1", "nu_0", "rho"}


@pytest.mark.parametrize("name", TINY)
def test_algorithm_1_as_printed(name):
    *data, best, chi = (np.array(a, float) for a in TINY[name])
    tol = 1e-3
    with mp.workdps(jaxqp.parameters(*data, tol).digits):
        Q, c, A, b, best = map(exact, (*data, best))
        p = appendix_c(Q, c, A, b, tol)
        for count, (step, tau, x, mu_L, mu_R, r) in enumerate(algorithm_1(Q, c, A, b, p)):
            assert max(abs(x)) < 1 and min(*mu_L, *mu_R) > 0 and norm(r[:4]) <= p.nu_0 * p.C_DF
            assert norm(r[4:]) <= tau * p.theta * (1 if step == "path" else 0.5)
            if count % 200 == 0:
                DF = jacobian(Q, A, p.omega, x, mu_L, mu_R)
                assert spectral(DF) * mp.mnorm(mp.matrix(DF.tolist()) ** -1, "f") <= p.kappa_DF
        assert tau <= p.tau_E
        assert x @ Q @ x / 2 + c @ x <= best @ Q @ best / 2 + c @ best + tol
        assert norm(A @ x - b) <= float(chi) + tol
    solution = jaxqp.solve_box(*data, tol=tol, method="short_step")
    assert solution.status == int(chi > 0)
    assert_close(solution.x, x.astype(float), tol)


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-40])
def test_parameters_are_rounded_to_the_safe_side(rng, tol):
    data = [smooth(rng, 4, 2, 0)[name] for name in "QcAb"]
    ours = jaxqp.parameters(*data, tol)
    with mp.workdps(60):
        for name, value in vars(appendix_c(*map(exact, data), tol)).items():
            excess = mpf(str(getattr(ours, name))) / value - 1
            assert 0 <= (-excess if name in ROUNDED_DOWN else excess) < 1e-8, name
    sizes = sum(np.linalg.norm(a, 2) for a in data)
    assert pytest.approx(np.log(1 + sizes) + np.log(6) - np.log(tol)) == ours.L
    assert ours.digits > -ours.log10["nu_0"]


def test_parameters_of_all_zero_data():
    p = jaxqp.parameters(np.zeros((2, 2)), np.zeros(2), np.zeros((1, 2)), np.zeros(1), 1e-6)
    assert p.K >= 1 and p.M >= 1 and 0 < p.tau_E <= p.tau_A < np.inf


def test_M_grows_as_root_n_times_log_of_one_over_tol():
    def M(n, tol):
        return jaxqp.parameters(np.eye(n), np.eye(n)[0], np.eye(1, n), [0.5], tol).M

    # τ_E/τ_A falls as tol⁶, and each round gains a factor σ ≈ exp(−0.3/√(2n)).
    for n in (16, 64, 256):
        for tol in (1e-4, 1e-8):
            assert M(n, tol / 1e4) - M(n, tol) == pytest.approx(6 * np.log(1e4) * (2 * n) ** 0.5 / 0.3, rel=0.04)


def test_the_float64_iterates_stay_in_their_neighbourhoods(rng):
    settings = Settings("short_step")

    @jax.jit
    def run(arguments, tol):
        box = as_box(as_data(arguments), settings)
        plan = schedule.of_box(box, tol, np.float64)
        box, start = schedule.begin(box, plan)

        def one_round(z, k):
            tau, points = schedule.tau_after(plan, 6, k + 1), [z]
            for reset in (False, False, True):
                points.append(algorithm1.step(box, points[-1], tau, start.shift, reset=reset).z)
            return points[-1], (tau, *points[1:])

        omega = plan.omega * box.row_unit**2 / box.cost_unit
        return plan.M, box.cost_unit, omega, jax.lax.scan(one_round, start.z, np.arange(900, dtype=np.int32))[1]

    for shift in (0, 0, 9):
        Q, c, A, b = (smooth(rng)[name] for name in "QcAb")
        arguments = read(Arguments(Q, c, A, b + shift, lb=-1.0, ub=1.0))
        M, cost, omega, (tau, *points) = jax.device_get(run(arguments, np.float64(1e-3)))
        assert len(tau) >= M
        for z, width in zip(points, (0.3, 0.15, 0.15), strict=True):
            assert min(part[:M].min() for part in (z.left, z.right, z.mu_L, z.mu_R)) > 0
            distance = np.linalg.norm(np.c_[z.left * z.mu_L, z.right * z.mu_R] / tau[:, None] - 1, axis=1)
            assert distance[:M].max() <= width
        kappa = jaxqp.parameters(Q, c, A, b + shift, 1e-3).log10["kappa_DF"]
        with mp.workdps(100):
            for k in range(0, M, 150):
                point = exact(z.left[k]) - 1, exact(z.mu_L[k] * cost), exact(z.mu_R[k] * cost)
                values = mp.svd_r(mp.matrix(jacobian(Q, A, float(omega), *point).tolist()), compute_uv=False)
                assert mp.log10(max(values) / min(values)) <= kappa
