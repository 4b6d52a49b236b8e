"""What one turn of the loop leaves for the next."""

from typing import NamedTuple

from jax import Array

from jaxqp._certificate import Certificate

OPEN, START, NEWTON, POLISH, REFINE, PROBE, DONE = range(7)
"""The modes of a turn."""
DIRECT, LEAST, SHIFTED = range(3)
"""The phases of a solve."""
EXACT, PASSING, FAILING, ABSENT = range(4)
"""The grades of a candidate, from the best."""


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
    floor: Array
    """The part of `slope_terms` that a variable without a cost borrows from the others."""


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
    y: Array


class Path(NamedTuple):
    """The iterate, and how the steps of this phase have gone."""

    iterate: Iterate
    tau: Array
    """The mean of s·z."""
    length: Array
    """The farthest that x has been from the origin."""
    active: Array
    """The slacks that are heading for zero."""
    age: Array
    stalls: Array
    polished_at: Array
    """The τ of the last polish."""


class Trial(NamedTuple):
    """The face that the next polish turn solves, and the point that it starts from."""

    x: Array
    y: Array
    side: Array
    tries: Array
    """The turns that this polish has left."""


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
    floor: Array
    """A row whose unit is below this counts in LEAST as if it were that large."""
    u: Array
    """The least violation. Between two rounds of LEAST, it is that of the earlier one."""
    force: Array
    """LEAST's multipliers, of the variables that it pins and then of the rows."""
    doubt: Array
    """A bound on the error in u, in the user's units. It is zero if LEAST found an exact answer."""


class State(NamedTuple):
    mode: Array
    phase: Phase
    scale: Scale
    path: Path
    trial: Trial
    best: Candidate
    shift: Array
    """The share by which the next factorisation raises its diagonal."""
    steps: Array
    warm: Array
    """Whether this phase began at the user's guess."""
    unbounded: Array
    regular: Array
    """Whether the probe found that the best point has a derivative, to rounding."""
    dependent: Array
    """The hard rows that it found to depend on others."""
    converged: Array
    """False once an iterative back end has given up."""
