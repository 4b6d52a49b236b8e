"""Appendix C and Algorithm 1 as printed, in mpmath. Nothing here comes from the package."""

from types import SimpleNamespace

import numpy as np
from mpmath import mp, mpf


def exact(array):
    return np.vectorize(mpf, otypes=[object])(np.asarray(array, float))


def norm(array):
    return mp.sqrt(np.sum(array * array))


def spectral(matrix):
    return max(mp.svd_r(mp.matrix(matrix.tolist()), compute_uv=False))


def linear_solve(matrix, vector):
    return np.array(list(mp.lu_solve(mp.matrix(matrix.tolist()), mp.matrix(vector.tolist()))), object)


def appendix_c(Q, c, A, b, tol):
    (m, n), tol, p = A.shape, mpf(tol), SimpleNamespace(theta=mpf(3) / 10)
    Q_norm, A_norm, root = spectral(Q), spectral(A), mp.sqrt(n)
    p.sigma = 1 - p.theta / mp.sqrt(2 * n)
    p.C_q = Q_norm * n + norm(c) * root
    p.omega = omega = min(tol / (2 * n), tol**2 / (4 * p.C_q + n) / 16, 1)
    p.C_lambda = (A_norm * root + norm(b)) / omega
    p.C_Delta_mu = (omega + Q_norm) * root + norm(c) + A_norm * p.C_lambda
    p.tau_A = max(spectral(Q + np.eye(n, dtype=int) * omega + A.T @ A / omega) / 4, 4 * norm(c - A.T @ b / omega))
    p.tau_E = tol**2 * omega / (48 * n * max(A_norm, p.C_q))
    p.C_mu = mp.sqrt(2 * n) * (p.C_Delta_mu + (1 + p.theta) * p.tau_A)
    p.C_z = mp.sqrt(n + p.C_lambda**2 + p.C_mu**2) + mpf(1) / 10
    p.c_gap = (1 - p.theta) / (1 + p.C_z) * p.sigma * p.tau_E / 2
    p.C_DF = p.C_delta_F = Q_norm + 2 * omega + 2 * norm(A) + 4 + 4 * p.C_z
    p.C_DFinv = max(1 / omega, p.C_z / p.c_gap) / p.c_gap
    p.kappa_DF = p.C_DF * p.C_DFinv
    p.C_delta_Delta_z = 2 * p.kappa_DF
    p.C_nu = max(2 * p.C_delta_Delta_z * (p.kappa_DF + 4 / omega * p.C_z), 1 + p.kappa_DF)
    centred = p.theta * p.sigma * p.tau_E / (2 * p.C_nu * p.C_DF)
    p.nu_2 = min(mpf(1) / 10, p.c_gap / p.C_nu, omega / (4 * p.kappa_DF), centred)
    p.nu_1 = p.nu_2 / p.C_nu
    p.nu_0 = min(p.nu_1 / p.C_nu, tol / (2 * max(A_norm, p.C_q)))
    p.rho = p.nu_2 / (4 * mp.sqrt(3 * n + m)) / (A_norm / omega + 1 + 8 * p.tau_A)
    p.K = int(mp.ceil(mp.log(1 + mp.log(10 / p.rho, 2), 2)))
    p.M = int(mp.ceil(mp.log(p.tau_E / p.tau_A) / mp.log(p.sigma)))
    return p


def jacobian(Q, A, omega, x, mu_L, mu_R):
    """DF, in the arithmetic of its arguments."""
    (m, n), one = A.shape, np.eye(len(x), dtype=int)
    return np.block([
        [Q + one * omega, -A.T, -one, one],
        [A, np.eye(m, dtype=int) * omega, np.zeros((m, 2 * n), int)],
        [np.diag(mu_L), np.zeros((n, m), int), np.diag(1 + x), 0 * one],
        [-np.diag(mu_R), np.zeros((n, m), int), 0 * one, np.diag(1 - x)],
    ])  # fmt: skip


def algorithm_1(Q, c, A, b, p):
    """Yield (name of the step, τ, x, μ_L, μ_R, F_τ) after each primal-dual step."""
    (m, n), omega, tau = A.shape, p.omega, p.tau_A
    hessian, x = Q + np.eye(n, dtype=int) * omega + A.T @ A / omega, exact(np.zeros(n))
    for _ in range(p.K):
        gradient = (hessian @ x + c - A.T @ b / omega) / tau - 1 / (1 + x) + 1 / (1 - x)
        x = x - linear_solve(hessian / tau + np.diag(1 / (1 + x) ** 2 + 1 / (1 - x) ** 2), gradient)
    z, edges = np.r_[x, (b - A @ x) / omega, 1 / (1 + x) * tau, 1 / (1 - x) * tau], np.cumsum([n, m, n])

    def F(z, tau):
        x, lam, mu_L, mu_R = np.split(z, edges)
        dual = Q @ x + x * omega + c - A.T @ lam - mu_L + mu_R
        return np.r_[dual, A @ x - b + lam * omega, mu_L * (1 + x) - tau, mu_R * (1 - x) - tau]

    for name in ["reset"] + ["path", "centrality", "reset"] * p.M:
        tau = tau * p.sigma if name == "path" else tau
        x, _, mu_L, mu_R = np.split(z, edges)
        r = F(z, tau)
        if name == "reset":
            r[n + m :] = mpf(0)
        z = z - linear_solve(jacobian(Q, A, omega, x, mu_L, mu_R), r)
        x, _, mu_L, mu_R = np.split(z, edges)
        yield name, tau, x, mu_L, mu_R, F(z, tau)
