"""Learn the cost of a nonlinear model-predictive controller by imitating an expert, through sequential QPs.

A cart must catch its falling pole and stay on a short track. At each step the controller takes two SQP iterations: it
linearises the dynamics along its plan, and solves a sparse QP. A `scan` carries each `Solution` on as the next warm
start, beginning with `Solution.cold`.

From some states the cart cannot stay on the track. If that limit were hard, the QP would be infeasible, which jaxqp
reports as a success (`LEAST_SQUARES`) whose plan spreads the violation over the hard rows, and so breaks the
dynamics. So only the dynamics are hard here, and the state limits are rows with a penalty.
The example prints the difference.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train
from jax.experimental.sparse import BCOO

import jaxqp

Weights = dict[str, float | jax.Array]
HORIZON, STEPS, DT, SQP_ITERATIONS = 16, 20, 0.08, 2
CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81
TRACK, FORCE, EFFORT, PENALTY = 0.6, 12.0, 0.1, 500.0
EXPERT: Weights = {"position": 20.0, "speed": 1.0, "angle": 40.0, "spin": 2.0}
FIRST: Weights = {"position": 4.0, "speed": 4.0, "angle": 10.0, "spin": 0.5}


def advance(state: jax.Array, force: jax.Array) -> jax.Array:
    """One semi-implicit Euler step. The angle is zero when the pole is upright."""
    position, speed, angle, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    acceleration = (force + POLE * sin * (LENGTH * spin**2 - GRAVITY * cos)) / (CART + POLE * sin**2)
    speed, spin = speed + DT * acceleration, spin + DT * (GRAVITY * sin - acceleration * cos) / LENGTH
    return jnp.stack([position + DT * speed, speed, angle + DT * spin, spin])


def defects(x: jax.Array, state: jax.Array) -> jax.Array:
    """By how much a plan breaks the dynamics. x has a force, and then the state that it leads to, for each stage."""
    stages = x.reshape(HORIZON, 5)
    return (stages[:, 1:] - jax.vmap(advance)(jnp.vstack([state, stages[:-1, 1:]]), stages[:, 0])).ravel()


def sparse(M: jax.Array, pattern: np.ndarray) -> BCOO:
    return BCOO((M[pattern.nonzero()], np.argwhere(pattern)), shape=M.shape)


# A stage's dynamics involve the state before it, its force and its own state. Each limit is on one position.
DYNAMICS = np.kron(np.eye(HORIZON, k=-1), [[0, 1, 1, 1, 1]] * 4) + np.kron(np.eye(HORIZON), np.c_[[1] * 4, np.eye(4)])
POSITIONS = np.kron(np.eye(HORIZON), [0, 1, 0, 0, 0])


def sqp_iteration(weights: Weights, state: jax.Array, plan: jaxqp.Solution, penalty: float) -> jaxqp.Solution:
    A = jax.jacfwd(defects)(plan.x, state)
    ub = np.tile([FORCE, *[np.inf] * 4], HORIZON)
    return jaxqp.solve(
        Q=jnp.tile(jnp.array([EFFORT, *(weights[name] for name in EXPERT)]), HORIZON),
        c=0.0,
        A=sparse(A, DYNAMICS),
        b=A @ plan.x - defects(plan.x, state),
        G=sparse(POSITIONS, POSITIONS),
        h=TRACK,
        h_lower=-TRACK,
        lb=-ub,
        ub=ub,
        penalty=jnp.where(np.arange(5 * HORIZON) < 4 * HORIZON, np.inf, penalty),  # inf keeps the dynamics hard.
        warm_start=plan,
    )


def shifted(plan: jaxqp.Solution) -> jaxqp.Solution:
    """The plan and its multipliers one stage later. The last stage is repeated."""
    later = np.minimum(np.arange(HORIZON) + 1, HORIZON - 1)
    fields = {name: getattr(plan, name).reshape(HORIZON, -1)[later].ravel() for name in ("x", "y", "z", "z_box")}
    return plan._replace(**fields)


def control(weights: Weights, state: jax.Array, previous: jaxqp.Solution) -> jaxqp.Solution:
    return jax.lax.fori_loop(
        0, SQP_ITERATIONS, lambda _, plan: sqp_iteration(weights, state, plan, PENALTY), shifted(previous)
    )


def no_plan() -> jaxqp.Solution:
    return jaxqp.Solution.cold(5 * HORIZON, equalities=4 * HORIZON, inequalities=HORIZON)


def drive(weights: Weights, start: jax.Array) -> tuple[jax.Array, jaxqp.Solution]:
    """The states of the closed loop, and the plan in each."""

    def step(carry: tuple[jax.Array, jaxqp.Solution], _: None) -> tuple[tuple, tuple]:
        state, previous = carry
        plan = control(weights, state, previous)
        return (advance(state, plan.x[0]), plan), (state, plan)

    return jax.lax.scan(step, (start, no_plan()), length=STEPS)[1]


def follow(weights: Weights, states: jax.Array) -> jax.Array:
    """The forces that the controller would apply along the expert's path."""
    return jax.lax.scan(lambda plan, state: (control(weights, state, plan),) * 2, no_plan(), states)[1].x[:, 0]


def loss(logs: Weights, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
    states, forces = batch
    return jnp.mean((jax.vmap(follow, (None, 0))(jax.tree.map(jnp.exp, logs), states) - forces) ** 2)


def compare_limits(states: jax.Array, plans: jaxqp.Solution) -> dict[str, float]:
    """Take one more SQP iteration from each of the expert's plans, with hard limits and with penalised ones."""

    def again(state: jax.Array, plan: jaxqp.Solution, penalty: float) -> tuple[jaxqp.Solution, jax.Array]:
        solution = sqp_iteration(EXPERT, state, plan, penalty)
        return solution, jnp.abs(defects(solution.x, state)).max()

    everywhere = jax.jit(jax.vmap(jax.vmap(again, (0, 0, None)), (0, 0, None)))
    (hard, hard_defect), (penalised, defect) = (everywhere(states, plans, penalty) for penalty in (np.inf, PENALTY))
    hard.raise_for_status()  # An infeasible QP passes this test. With strict=True it would not.
    infeasible = np.asarray(hard.status == jaxqp.Status.LEAST_SQUARES)
    hard_defect, defect = (np.median(np.asarray(values)[infeasible]) for values in (hard_defect, defect))
    solved = np.mean(penalised.status == jaxqp.Status.SOLVED)
    print(f"hard limits: {infeasible.mean():.1%} of QPs are infeasible; median defect of dynamics {hard_defect:.0e}")
    print(f"penalised limits: {solved:.1%} of QPs are solved; median defect in the same states {defect:.0e}")
    return {"infeasible if hard": infeasible.mean(), "hard defect": hard_defect, "solved": solved, "defect": defect}


def main(quick: bool, out: Path) -> dict[str, float]:
    rng, drives = np.random.default_rng(0), jax.jit(jax.vmap(drive, (None, 0)))
    starts, new_starts = rng.uniform(-1, 1, (2, 32, 4)) * [0.55, 1.0, 0.4, 0.5]
    states, plans = drives(EXPERT, starts)
    results = compare_limits(states, plans)

    batches = [(states[k], plans.x[k, :, 0]) for k in rng.integers(len(starts), size=(80 if quick else 400, 4))]
    logs = {name: np.log(np.float32(value)) for name, value in FIRST.items()}
    trail, losses = train(loss, logs, optax.adam(optax.cosine_decay_schedule(0.2, len(batches)), b2=0.9), batches)
    learnt = {name: np.exp([step[name] for step in [logs, *trail]]) for name in EXPERT}
    last = {name: float(values[-1]) for name, values in learnt.items()}
    expert, before, after = (np.asarray(drives(weights, new_starts)[0][..., 0]) for weights in (EXPERT, FIRST, last))
    results |= {"before": np.abs(before - expert).mean(), "after": np.abs(after - expert).mean()}
    print(
        f"from new starts, the cart is {results['before']:.4f} from the expert's at first, then {results['after']:.4f}"
    )

    figure, (paths, errors, ratios) = panels(3)
    for positions, label, style in ((expert, "expert", "k"), (before, "at first", "C3"), (after, "learnt", "C1--")):
        paths.plot(DT * np.arange(STEPS), positions[:4].T, style)[0].set_label(label)
    paths.axhspan(-TRACK, TRACK, color="0.9", label="track")
    paths.set(xlabel="time", ylabel="position of the cart", title="four new starts")
    errors.semilogy(losses)
    errors.set(xlabel="step", ylabel="mean squared error of the force")
    for name, values in learnt.items():
        print(f"{name}: {values[0]:.2f} at first, {values[-1]:.2f} learnt, {EXPERT[name]:.2f} in the expert")
        ratios.semilogy(values / EXPERT[name], label=name)
    ratios.set(xlabel="step", ylabel="learnt weight / expert's weight")
    paths.legend(loc="upper right", ncols=2, fontsize="small")
    ratios.legend()
    save(figure, out / "nonlinear_mpc.png")
    return results | {"last angle": np.abs(states[:, -1, 2]).max()}


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
