"""jaxqp, through each of its interfaces. Each function takes a batch, and returns a step that can be timed.

A step returns x, and the gradient of wᵀx for the batch's first array, or None if it computes no gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from workloads import Arguments, Batch

import jaxqp

Step = Callable[[], tuple[Any, Any]]


def weights(n: int) -> np.ndarray:
    """The w of the loss wᵀx."""
    return np.cos(np.arange(n))


def jax_step(layer: Callable[[Arguments], Any], batch: Batch, gradient: bool = True, mapped: bool = True) -> Step:
    """`layer` takes a problem's own and shared arguments to x. If not `mapped`, it takes the whole batch."""
    sparse = {name: BCOO.from_scipy_sparse(M) for name, M in batch.shared.items() if scipy.sparse.issparse(M)}
    own, shared = jax.device_put((batch.own, {name: M for name, M in batch.shared.items() if name not in sparse}))

    def loss(own: Arguments, shared: Arguments, sparse: Arguments) -> tuple[jax.Array, jax.Array]:
        x = jax.vmap(lambda one: layer(one | shared | sparse))(own) if mapped else layer(own | shared | sparse)
        return (x @ weights(x.shape[-1]).astype(x.dtype)).sum(), x

    if not gradient:
        forward = jax.jit(lambda *data: loss(*data)[1])
        return lambda: (forward(own, shared, sparse).block_until_ready(), None)
    both, first = jax.jit(jax.grad(loss, (0, 1), has_aux=True)), next(iter(batch.own))

    def step() -> tuple[Any, Any]:
        (gradients, _), x = both(own, shared, sparse)
        return x.block_until_ready(), gradients[first].block_until_ready()

    return step


def torch_step(layer: Callable[[Arguments], Any], batch: Batch) -> Step:
    import torch

    tensors = {name: torch.tensor(array, requires_grad=True) for name, array in batch.own.items()}
    w = torch.tensor(weights(batch.own["c"].shape[-1]))

    def step() -> tuple[Any, Any]:
        x = layer(tensors)
        return x.detach(), torch.autograd.grad((x @ w).sum(), list(tensors.values()))[0]

    return step


def cvxpy_model(batch: Batch) -> tuple[Any, list[Any], list[Any]]:
    """The problem, the parameters and the variables of `workloads.portfolio`."""
    import cvxpy as cp

    Q = batch.constant["Q"]
    x, c, held = cp.Variable(len(Q)), cp.Parameter(len(Q)), cp.Parameter(len(Q))
    cost = cp.quad_form(x, Q) / 2 + c @ x + 0.02 * cp.norm1(x - held)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= 0, x <= 0.3]), [c, held], [x]


def solve(batch: Batch, gradient: bool = True, **options: Any) -> Step:
    return jax_step(lambda data: jaxqp.solve(**data, **batch.constant, **options).x, batch, gradient)


def least_squares(batch: Batch) -> Step:
    return jax_step(lambda data: jaxqp.solve_least_squares(**data, **batch.constant).x, batch)


def warm_scan(batch: Batch) -> Step:
    def advance(last: jaxqp.Solution, c: jax.Array) -> tuple[jaxqp.Solution, jax.Array]:
        solution = jaxqp.solve(c=c, **batch.constant, warm_start=last)
        return solution, solution.x

    def layer(data: Arguments) -> jax.Array:
        return jax.lax.scan(advance, jaxqp.solve(c=data["c"][0], **batch.constant), data["c"])[1]

    return jax_step(layer, batch, gradient=False, mapped=False)


def hessian(batch: Batch) -> Step:
    """In place of the gradient, the Hessian of Σx⁴ in c."""

    def loss(c: jax.Array, data: Arguments) -> tuple[jax.Array, jax.Array]:
        x = jaxqp.solve(**data | {"c": c}, **batch.constant).x
        return (x**4).sum(), x

    run, own = jax.jit(jax.vmap(jax.hessian(loss, has_aux=True))), jax.device_put(batch.own)
    return lambda: jax.block_until_ready(run(own["c"], own))[::-1]


def eager(batch: Batch) -> Step:
    """NumPy arrays in and out, with no `jit`."""
    problems = [batch.problem(index) for index in range(batch.size)]
    return lambda: ([np.asarray(jaxqp.solve(**problem).x) for problem in problems], None)


def operator(batch: Batch) -> Step:
    """The Q of `workloads.denoising`, as a function."""

    def product(weight: jax.Array, x: jax.Array) -> jax.Array:
        return x - weight * jnp.diff(jnp.pad(jnp.diff(x), 1))

    Q = jaxqp.Operator(product, 3.0, batch.constant["Q"].shape)
    return solve(batch._replace(constant=batch.constant | {"Q": Q}))


def cvxpy(batch: Batch) -> Step:
    from jaxqp.cvxpy import Layer

    layer = Layer(*cvxpy_model(batch))
    return jax_step(lambda data: layer(data["c"], data["held"])[0], batch)


def torch(batch: Batch) -> Step:
    import jaxqp.torch

    return torch_step(lambda data: jaxqp.torch.solve(**data, **batch.constant).x, batch)
