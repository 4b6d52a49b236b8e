"""The constants of the long-step method, each with its reason. A linear back end keeps its own limits.

eps is the precision that the engine computes in, and the input's eps is that of the user's arrays. A name that ends in
POWER is an exponent of one of them.
"""

# Judging a point.

NOISE = 16.0
"""An equation holds if its backward error is at most this many eps: its miss over the sum of its terms' magnitudes."""
ULPS = 4.0
"""A single sum or product is off by up to this many eps."""
COMPUTED = 1e3
"""Data that come from a longer computation are off by up to this many eps."""
NEGLIGIBLE = 1e-3
"""This share of a quantity does not matter beside it."""
FAR = 1e3
"""A limit this many times the size of x away may stand for infinity, so it sets no scale."""
REACH = 100.0
"""A solution is expected within this many times the size of x. A longer move may be a ray."""
PATH_POWER = 0.6
"""A smoothed solve that stalls is accepted at this accuracy. An ill-conditioned path has no last digit."""
RAY_POWER = 0.7
"""A ray may miss a row by this much, since a step also holds what is left of the other variables' moves."""
TIGHT_POWER = 0.4
"""A slack below this has no interior. Without strict complementarity, slacks fall only as √τ."""
CONVEX_MARGIN = 1e-4
"""Q is nearly convex if this share of its diagonal makes it definite. That admits an LLᵀ formed in float32."""
DETERMINED = 1e-2
"""A result is in doubt if rounding the data could change it by more than this share."""
DEPENDENT = 1e-5
"""A row depends on others if it has this share in a null vector. A smaller one may be the error of a solve."""

# The linear solve.

PRIMAL_POWER = 0.75
"""The primal regularisation, which keeps rounding from moving x along a direction without curvature. The dual one is
√eps, which balances the error that it leaves against the rounding that it puts into Q."""
RESCALE = 100.0
"""The most by which one turn changes the regularisation, after a factorisation or a solve has failed."""
DIRECTIONS = 12
"""The most Krylov directions in a solve. Each resolves about one eigenvalue that the regularisation hides."""
MEMORY = 5
"""Each direction is made conjugate to this many earlier ones. The system is symmetric, so older ones matter little.
With three, x loses a digit in `test_a_stiff_face_is_solved_as_well_as_its_data_allow`."""
FEW_ROWS = 64
"""So many rows are cheap to keep apart from a band or a diagonal, in a dense matrix of their own."""

# Scaling and the start.

SWEEPS = 12
"""The most sweeps of Ruiz's equilibration."""
START_WEIGHT = 1e-6
"""The pull of the inequalities and the bounds on the start, which keeps it finite where nothing else does."""
DEFINITE = 1e-6
"""A solve opens with guesses if Q stays definite without this share of its diagonal. Otherwise they are in vain."""
OPENING_TRIES = 20
"""The most guesses. More would cost as much as the steps that they are to save."""
OPENING_PATIENCE = 5
"""The guesses end once this many in a row have needed no fewer corrections than the best, as with Júdice and Pires."""
OPENING_SHARE = 0.55
"""A guess holds violated limits up to this share of the freedom that is left. With more, it releases too many again."""
OPENING_SHARE_SEPARABLE = 0.85
"""The same for a diagonal Q under few rows, where a held variable is seldom released. It halves a long sparsemax."""

# Newton steps.

PROXIMAL = 0.1
"""A move of x by its own size costs this share of τ, so that a one-sided barrier cannot drive it far off."""
TRUST = 4.0
"""As the predictor's step falls below 1 / this, Mehrotra's second-order term fades out, since it would throw x to and
fro along a long ray, as in `test_unbounded_problems`. Early on τ may then grow, by up to this factor."""
TO_BOUNDARY = 0.01
"""The fraction-to-the-boundary rule stops short by this, times the predictor's share of τ, so the end is quadratic."""
TO_BOUNDARY_SMOOTHED = 0.2
"""The same at the level of a smoothing τ, below which no product should fall far."""
SHORT_STEP = 0.01
"""A step shorter than this has stalled."""
STALLS = 12
"""A phase ends after this many stalled steps."""
WARM_STEPS = 8
"""A smoothed solve starts cold if its warm start has not led to the answer in this many steps."""

# The polish.

POLISH_FALL = 10.0
"""Once the active set has settled, a polish is due whenever τ has fallen by this factor since the last."""
POLISH_TRIES = 4
"""The most faces that one polish tries. A further Newton step is then the cheaper guide."""
SPARE_TURNS = 5
"""The turns that a solve needs beside those of its steps and their polishes."""
