"""A controller that answers every state in the same, known number of steps, with Algorithm 1.

A cart must come to rest at the origin within ten moves of limited force. From far states it cannot, and then the answer
is the plan that comes nearest. `jaxqp.plan` fixes the number of steps before any state is seen, so the time of a call
does not depend on the state. The long-step method is much faster, but its steps vary with the state.

The states are eliminated here, so every plan obeys the dynamics. Where the dynamics are rows, hard state limits make an
infeasible step a success that breaks them: `nonlinear_mpc.py` shows the cure.
"""

import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from harness import command_line, panels, save

import jaxqp

HORIZON, STEP, TOL = 10, 0.3, 1e-4
FARTHEST, FASTEST = 4.0, 1.5

# The forces are the variables. The two rows give the change that they make in the last position and speed.
EFFORT = np.eye(HORIZON)
EFFECT = np.stack([STEP**2 * np.arange(HORIZON - 0.5, 0, -1), np.full(HORIZON, STEP)])
COASTING = np.array([[1, HORIZON * STEP], [0, 1]])


def controller(**options: object) -> Callable[[np.ndarray], jaxqp.Solution]:
    return jax.jit(lambda state: jaxqp.solve_box(EFFORT, np.zeros(HORIZON), EFFECT, -COASTING @ state, **options))


def timed(control: Callable[[np.ndarray], jaxqp.Solution], states: np.ndarray) -> tuple[np.ndarray, jaxqp.Solution]:
    """The least time of three calls for each state, in ms, and the answers."""
    times, answers = np.empty((3, len(states))), [jax.device_get(control(state)) for state in states]
    for turn, k in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(control(states[k]))
        times[turn, k] = 1e3 * (time.perf_counter() - start)
    return times.min(0), jax.tree.map(lambda *parts: np.stack(parts), *answers)


@jax.enable_x64(True)
def main(quick: bool = False, out: Path = Path("out")) -> dict[str, jaxqp.Solution]:
    # The plan serves every state within these limits.
    b_norm = np.linalg.norm(COASTING @ [FARTHEST, FASTEST])
    plan = jaxqp.plan(HORIZON, 2, TOL, Q_norm=1, c_norm=0, A_norm=np.linalg.norm(EFFECT, 2), b_norm=b_norm)
    states = np.random.default_rng(0).uniform(-1, 1, (20 if quick else 200, 2)) * [FARTHEST, FASTEST]

    (figure, (steps, clock, errors)), results = panels(3), {}
    for label, options in (("Algorithm 1", {"plan": plan}), ("long step", {"tol": TOL})):
        ms, answers = timed(controller(**options), states)
        results[label] = answers.raise_for_status()
        error, counts = np.maximum(answers.certificate.gap, answers.certificate.excess), answers.iterations
        print(
            f"{label}: {counts.min()} to {counts.max()} steps, {ms.min():.2g} to {ms.max():.2g} ms, errors up to "
            f"{error.max():.0e}; {np.sum(answers.status == jaxqp.Status.LEAST_SQUARES)} of {len(states)} out of reach"
        )
        for axes, values in ((steps, counts), (clock, ms), (errors, np.maximum(error, 1e-17))):
            axes.semilogy(np.abs(states @ COASTING[0]), values, ".", label=label)
            axes.set_xlabel("distance after coasting")
    errors.axhline(TOL, color="black", label="tol")
    steps.set_title("steps of each call")
    clock.set_title("time of each call, ms")
    errors.set_title("certified error")
    errors.legend()
    save(figure, out / "fixed_time_control.png")
    return results


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
