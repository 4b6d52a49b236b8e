"""What one turn of the loop leaves for the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._control import blank
from jaxqp._method.linear.refinement import Answer, Factored, Tuning
from jaxqp._method.problem import Problem

_CODES: Any = np.arange(5, dtype=np.int32)


class Mode:
    START, NEWTON, POLISH, PROBE, DONE = _CODES


class PhaseName:
    """As in `phases.py`."""

    DIRECT, LEAST, SHIFTED = _CODES[:3]


class Grade:
    """From the best. A ROUNDED point holds to rounding, and still misses the user's tol."""

    EXACT, PASSING, ROUNDED, FAILING, ABSENT = _CODES


class Evaluation(NamedTuple):
    """The two sides of the optimality conditions at (x, y), and the sizes of their terms."""

    x: Array
    y: Array
    Qx: Array
    Cy: Array
    """Cᵀy."""
    slope: Array
    """Qx + c + Cᵀy."""
    position: Array
    """Cx − ωy."""
    slope_terms: Array
    row_terms: Array
    curved: Array
    """|Q||x|."""
    across: Array
    """|C||x|."""
    floors: tuple[Array, Array]
    """The sizes of the free variables' slopes and values. A linear solve spreads their rounding over all equations."""
    borrowed: Array
    """What the terms above include of those. An equation without a right side may have nothing else to go by."""


class Point(NamedTuple):
    """The part of an `Evaluation` that outlasts its turn."""

    x: Array
    y: Array
    slope: Array
    position: Array
    slope_terms: Array
    row_terms: Array


class Iterate(NamedTuple):
    """A point of the interior point method, or a direction. `barrier.py` gives the layout of s and z."""

    x: Array
    y: Array
    s: Array
    z: Array


class Scale(NamedTuple):
    """The sizes that a phase's start found."""

    length: Array
    """That of a move of x."""
    slope: Array


class Path(NamedTuple):
    """The iterate, and how the steps of this phase have gone."""

    iterate: Iterate
    tau: Array
    """The mean of s·z."""
    length: Array
    """The farthest that x has been from the origin."""
    usual: Array
    """A moving geometric mean of s/z."""
    active: Array
    """The slacks that are heading for zero."""
    tried: Array
    """Whether a polish has begun with these."""
    age: Array
    stalls: Array
    polished_at: Array
    """The τ of the last polish."""
    due: Array
    """Whether another is due."""


class Trial(NamedTuple):
    """The face that the next polish turn solves, and the point that it starts from."""

    x: Array
    y: Array
    side: Array
    tries: Array
    """The turns that this polish has left."""
    refining: Array
    """Whether it has found its point, and only solves once more with less regularisation."""
    balance: Array
    """The one to go back to, if it fails."""
    changes: Array
    """The corrections that its last face needed."""

    @staticmethod
    def first(x: Array, y: Array, side: Array, tries: int, balance: Array) -> "Trial":
        return Trial(x, y, side, jnp.int32(tries), jnp.array(False), balance, jnp.full_like(balance, jnp.inf))


class Candidate(NamedTuple):
    """A point that has been judged."""

    at: Point
    side: Array
    s: Array | None
    """The slacks, if there is smoothing."""
    certificate: Certificate
    grade: Array
    error: Array
    """It ranks the candidates of one grade."""


class Phase(NamedTuple):
    """Which problem is being solved, and what is known of a conflict."""

    name: Array
    low: Array
    high: Array
    softness: Array
    shift_terms: Array
    unit: Array
    """That of the rows which have a softness of 1 in LEAST. It is zero once no LEAST is left to solve."""
    u: Array
    """The least violation."""
    force: Array
    """LEAST's multipliers, of the variables that it pins and then of the rows."""
    u_error: Array
    """A bound on the error in u, in the user's units. It is zero if LEAST holds to rounding."""


class State(NamedTuple):
    mode: Array
    phase: Phase
    scale: Scale
    path: Path
    trial: Trial
    best: Candidate
    at: Evaluation
    """The last one, which the next turn may need again."""
    tuning: Tuning
    steps: Array
    turns: Array
    warm: Array
    """Whether this phase began at the user's guess."""
    unbounded: Array
    regular: Array
    """Whether the probe found that the best point has a derivative, to rounding."""
    dependent: Array
    """The hard rows that it found to depend on others."""
    log: Any
    """A `Log` of the steps, or None."""


class Turn(NamedTuple):
    """What a mode works with."""

    whole: Problem
    p: Problem
    """The problem of this phase."""
    tol: Array | None
    most_steps: int
    system: Factored
    running: Array
    s: State


class Request(NamedTuple):
    b: Array
    allowed: Array
    """How far each equation may miss."""
    most: Array
    """The most directions to solve it in."""


class Unmet(NamedTuple):
    """What dependent columns leave of a right side is one equation, and so is what dependent rows leave."""

    slope: Array
    """The first one's miss, over its terms."""
    rows: Array


class Aim(NamedTuple):
    """What a Newton direction is to achieve for each pair of a slack and its multiplier."""

    change: Array
    """The change in s·z."""
    off_slack: Array
    """The distance to the limit, less s."""
    push: Array
    """The change that these two make in each quantity's multiplier, while the quantity stands still."""


class Direction(NamedTuple):
    d: Iterate
    steps: tuple[Array, Array]
    """The primal and the dual length. With a single one, a start that is too short on one side holds up the other."""
    trust: Array
    """The share of its second-order term that a corrector takes."""
    reduction: Array
    """The share of τ that the predictor would leave."""


class Pass(NamedTuple):
    """What the first solve of a turn leaves for the second, and the second for the update."""

    x: Array
    y: Array
    at: Evaluation
    """The evaluation that the solve began with."""
    request: Request
    answer: Answer
    unmet: Unmet
    aim: Aim
    direction: Direction


class Claim(NamedTuple):
    """The point that a turn has reached."""

    x: Array
    y: Array
    wanted: Array
    """Whether it is worth judging."""
    side: Array
    on_face: Array
    """Whether it solves the conditions of that face, and is not an iterate."""
    settled: Array
    """Whether the face needs no correction."""


def first_pass(s: State, x: Array, y: Array) -> Pass:
    """The first solve reads only the point. The rest has only to have the right types."""
    both, number, flag, iterate, zero = s.best.side, s.path.tau, s.warm, s.path.iterate, jnp.zeros_like(s.path.tau)
    rest = Request(both, both, s.steps), Answer(both, both, both, flag, flag, flag), Unmet(number, number)
    direction = Direction(blank(iterate), (zero, zero), zero, zero)
    return Pass._make([x, y, s.at, *blank((*rest, Aim(iterate.s, iterate.s, iterate.s[0]))), direction])
