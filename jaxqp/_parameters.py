"""`jaxqp.parameters`: Appendix C as printed, for given data."""

import decimal
import math
import sys
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from jaxqp._inputs.arrays import Arguments, as_data, read
from jaxqp._inputs.labels import aligned
from jaxqp._inputs.matrices import Dense, Diagonal
from jaxqp._inputs.options import read_scalar
from jaxqp._paper import appendix
from jaxqp._sharding import is_traced

Number = float | Decimal


@dataclass(frozen=True)
class Parameters:
    """The method parameters of Appendix C, under the paper's names, each rounded to its safe side.

    A value beyond the range of a float is a `decimal.Decimal`, so none underflows.

    Attributes:
        L: the problem factor.
        roundoff: the largest unit round-off for which the paper proves stability.
        digits: the same, as a number of decimal digits.
        log10: the logarithm of each parameter from `C_q` to `roundoff`, as a float.
    """

    n: int
    m: int
    N: int
    theta: float
    beta: float
    sigma: float
    C_Hf: float
    C_delta_DF: float
    C_q: Number
    omega: Number
    C_lambda: Number
    C_Delta_mu: Number
    tau_A: Number
    tau_E: Number
    C_mu: Number
    C_z: Number
    c_gap: Number
    C_DF: Number
    C_DFinv: Number
    kappa_DF: Number
    C_delta_F: Number
    C_delta_Delta_z: Number
    C_nu: Number
    nu_2: Number
    nu_1: Number
    nu_0: Number
    rho: Number
    C_Df: Number
    C_F: Number
    C_Delta_z: Number
    roundoff: Number
    K: int
    M: int
    L: float
    digits: int
    log10: dict[str, float] = field(repr=False, compare=False)


def parameters(Q: Any, c: Any, A: Any, b: Any, tol: float) -> Parameters:
    """The paper's method parameters for a box QP, with no floors. Not inside `jit`.

    >>> import jaxqp
    >>> p = jaxqp.parameters([[1, 0], [0, 1]], [1, 0], [[1, 1]], [1], 1e-6)
    >>> p.K, p.M, p.digits
    (11, 625, 923)
    """
    if is_traced((Q, c, A, b, tol)):
        raise TypeError(
            "parameters needs concrete arrays. Call it outside jit, or use jaxqp.plan with bounds on the norms."
        )
    if tol is None:
        raise ValueError("tol must be a positive number: the parameters depend on it.")
    log_tol = np.log(read_scalar("tol", tol, np.float64))
    with jax.enable_x64(True):
        hessian, c, rows, b, *_ = as_data(read(aligned(Arguments(Q, c, A, b))[0]), np)
    if not (isinstance(hessian, Dense | Diagonal) and isinstance(rows.A, Dense)):
        raise TypeError("parameters needs dense Q and A for their 2-norms. Use jaxqp.plan with bounds on the norms.")
    Q, c, A, b = (np.asarray(a, np.float64) for a in (hessian.entries, c, rows.A.entries, b))
    for name, array in zip("QcAb", (Q, c, A, b), strict=True):
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds a NaN or an infinity. Pass finite data.")
    Q, (m, n) = np.diag(Q) if Q.ndim == 1 else Q / 2 + Q.T / 2, A.shape
    norms = appendix.LogNorms(*map(_log_norm, (Q, c, A, b, A.ravel())))
    size = np.abs(A).max(initial=0) or 1.0
    unit, log_size = A / size, math.log(size)

    def start_norms(omega: float) -> tuple[float, float]:
        hessian = _log_norm_of_sum((0.0, Q), (omega, np.eye(n)), (2 * log_size - omega, unit.T @ unit))
        return hessian, _log_norm_of_sum((0.0, c), (log_size - omega, -unit.T @ b))

    logs = appendix.logarithms(np, n, m, log_tol, norms, start_norms=start_norms)
    K, M = int(logs.pop("K")), int(logs.pop("M"))
    logs = {name: float(value) for name, value in logs.items() if not name.startswith("printed")}
    return Parameters(
        n=n,
        m=m,
        N=3 * n + m,
        theta=appendix.THETA,
        beta=appendix.BETA,
        sigma=appendix.sigma(n),
        C_Hf=appendix.C_HF,
        C_delta_DF=2.0,
        K=K,
        M=M,
        L=float(np.logaddexp.reduce([0.0, *norms[:4]]) + math.log(n + m) - log_tol),
        digits=math.ceil(-logs["roundoff"] / math.log(10)),
        log10={name: value / math.log(10) for name, value in logs.items()},
        **{name: _exp(value) for name, value in logs.items()},
    )


def _log_norm(array: np.ndarray) -> float:
    size = np.abs(array).max(initial=0)
    return math.log(size) + math.log(np.linalg.norm(array / size, 2)) if size else -math.inf


def _log_norm_of_sum(*terms: tuple[float, np.ndarray]) -> float:
    """log ‖Σ exp(factor)·array‖, without leaving the range of a float."""
    sized = [(factor + _log_norm(a), a / math.exp(_log_norm(a))) for factor, a in terms if a.any()]
    top = max((size for size, _ in sized), default=-math.inf)
    return top + _log_norm(np.sum([math.exp(size - top) * a for size, a in sized], axis=0))


def _exp(value: float) -> Number:
    if value == -math.inf or abs(value) < -math.log(sys.float_info.min):
        return math.exp(value)
    return Decimal(value).exp(decimal.Context(prec=17))
