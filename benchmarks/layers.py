"""Each solver as a training step: x for a batch, and the gradient of Σx² for all of the data.

A solver is imported only when it is used, so any of them may be missing.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from workloads import Batch, Workload

Step = Callable[[], Any]


def jax_step(layer: Callable[..., Any], work: Workload, data: Batch, gradient: bool = True) -> Step:
    import jax

    def loss(data: Batch) -> tuple[jax.Array, jax.Array]:
        x = jax.vmap(lambda one: layer(**one), (work.axes(),))(data)
        return (x * x).sum(), x

    jax.config.update("jax_enable_x64", work.dtype == "float64")
    step, data = jax.jit(jax.grad(loss, has_aux=True) if gradient else loss), jax.device_put(data)
    return lambda: jax.block_until_ready(step(data))[1]


def _box_as_rows(library: Any, G: Any, h: Any) -> tuple[Any, Any]:
    one = np.eye(G.shape[-1], dtype=G.dtype)
    box = np.broadcast_to(np.r_[one, -one], (*G.shape[:-2], 2 * len(one), len(one)))
    limits = np.ones((*h.shape[:-1], 2 * len(one)), h.dtype)
    return library.concatenate([G, box], -2), library.concatenate([h, limits], -1)


def jaxqp(work: Workload, data: Batch, gradient: bool = True, **options: Any) -> Step:
    import jaxqp

    options = {"tol": work.tol, "method": work.method} | options

    def layer(G: Any, h: Any, **rest: Any) -> Any:
        return (
            jaxqp.solve(G=G, h=h, lb=-1, ub=1, **rest, **options) if len(h) else jaxqp.solve_box(**rest, **options)
        ).x

    return jax_step(layer, work, data, gradient)


def qpax(work: Workload, data: Batch) -> Step:
    import jax.numpy as jnp
    import qpax

    def layer(Q: Any, c: Any, A: Any, b: Any, G: Any, h: Any) -> Any:
        return qpax.solve_qp_primal(Q, c, A, b, *_box_as_rows(jnp, G, h), solver_tol=work.tol)

    return jax_step(layer, work, data)


def moreau(work: Workload, data: Batch) -> Step:
    import jax.numpy as jnp
    import moreau.jax

    n, m, general = work.n, work.equalities, work.equalities + work.inequalities
    # Both patterns are CSR. The rows are dense, and a bound is a row with one entry.
    rows = np.r_[n * np.arange(general), n * general + np.arange(2 * n + 1)], np.tile(np.arange(n), general + 2)
    cones = moreau.Cones(num_zero_cones=m, num_nonneg_cones=general - m + 2 * n)
    settings = moreau.Settings(ipm_settings=moreau.IPMSettings(tol_gap_abs=work.tol, tol_feas=work.tol))
    solver = moreau.jax.Solver(
        n, general + 2 * n, n * np.arange(n + 1), np.tile(np.arange(n), n), *rows, cones, settings
    )

    def layer(Q: Any, c: Any, A: Any, b: Any, G: Any, h: Any) -> Any:
        one = jnp.ones_like(c)
        return solver.solve(Q.ravel(), jnp.r_[A.ravel(), G.ravel(), one, -one], c, jnp.r_[b, h, one, one]).x

    # It computes in float64 whatever it is given.
    return jax_step(layer, work._replace(dtype="float64"), {name: a.astype(float) for name, a in data.items()})


def qpth(work: Workload, data: Batch) -> Step:
    import torch
    from qpth.qp import QPFunction

    G, h = _box_as_rows(np, data["G"], data["h"])
    tensors = [torch.tensor(a, requires_grad=True) for a in (data["Q"], data["c"], G, h, data["A"], data["b"])]

    def step() -> Any:
        x = QPFunction(eps=work.tol, verbose=-1, check_Q_spd=False)(*tensors)
        torch.autograd.grad((x * x).sum(), tensors)
        return x.detach().numpy()

    return step


def daqp(work: Workload, data: Batch) -> Step:
    """No gradient, and one problem at a time from Python."""
    import daqp

    one, problems = np.ones(work.n), []
    sense = np.repeat(np.intc([0, 5, 0]), [work.n, work.equalities, work.inequalities])
    for p in (work.sample(data, index) for index in range(work.batch)):
        upper, lower = np.r_[one, p["b"], p["h"]], np.r_[-one, p["b"], np.full(work.inequalities, -1e30)]
        problems.append((p["Q"], p["c"], np.r_[p["A"], p["G"]], upper, lower))
    return lambda: [daqp.solve(*problem, sense.copy(), primal_tol=work.tol)[0] for problem in problems]


ENGINES = {"kernel": functools.partial(jaxqp, engine="kernel"), "JAX engine": functools.partial(jaxqp, engine="jax")}
LAYERS = ENGINES | {"qpax": qpax, "moreau": moreau, "qpth": qpth, "DAQP": daqp}
