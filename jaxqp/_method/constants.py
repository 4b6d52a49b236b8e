"""Every constant of the long-step method, with its reason.

eps is the precision that the engine computes in, and the input's eps is that of the user's arrays. A name that ends in
POWER is an exponent of one of them.
"""

# Judging a point.

NOISE = 16.0
"""An equation holds if it misses by at most this many eps times the sum of its terms' magnitudes."""
VANISHING = 0.25
"""An equation with a right side of zero may consist of rounding alone, so it gets this share of the largest term."""
PLAINLY = 1e-3
"""No error may exceed this share of a size that the point cannot inflate, however large its own terms are."""
CANCELLED = 1e-2
"""Where the cost's terms cancel, the gap may not exceed this share of what is left of them."""
FAR = 1e3
"""A limit this many times the size of x away may stand for infinity, so it sets no scale."""
PATH_POWER = 0.6
"""A smoothed solve that stalls is accepted at this accuracy. An ill-conditioned path has no last digit."""

# The linear solve.

ULPS = 4.0
"""The diagonal of a factored matrix is raised by this many eps of itself, so that no rank is needed."""
SHIFT_GROWTH = 100.0
"""That shift grows by this factor after a failed factorisation. Rounding, or a slightly indefinite Q, causes one."""
SHIFT_DECAY = 3.0
"""It shrinks by this factor after a good one, which is slow enough that few more fail."""
ROW_POWER = 0.5
"""The regularisation of a hard row. It balances the error that it leaves against the rounding that it puts into Q."""
COLUMN_POWER = 0.75
"""The regularisation of x, which keeps rounding from moving it along a direction without curvature."""
FLOATING_POWER = 0.5
"""The same, of the input's eps, for a variable that only the rows hold. It must not drift on their rounding."""
WEAK_ROW = 1e-6
"""A row whose variables are nearly all held is regularised as if it kept this share of its size."""
USUAL_ROW = 0.0625
"""Rows that keep this share of their size are regularised alike, so that the kernel forms AᵀA only once."""
NULL = 32.0
"""A direction is null if the rows map it to this many of the input's eps."""
DIRECTIONS = 12
"""The most directions in a solve of a face. Each resolves about one eigenvalue that the regularisation hides."""
MEMORY = 5
"""Each direction is made conjugate to this many earlier ones. The system is symmetric, so older ones matter little.
With three, x loses a digit in `test_a_stiff_face_is_solved_as_well_as_its_data_allow`."""
START_DIRECTIONS = 3
"""The same for the start, which needs only scales."""
NEWTON_DIRECTIONS = 12
"""The same for a corrector. The predictor gets one."""
INEXACT = 1e-3
"""A Newton direction may miss by this share of the start's residuals, times the share of τ that is left."""

# The JAX engine's banded and matrix-free back ends.

NARROW = 128
"""Blocks up to this width are factored however much work that is, so that a longer horizon keeps its factor."""
BAND_WORK = 2.0**30
"""Wider ones are factored up to this n·width², which takes about a second on a CPU and admits any n up to 1,024."""
BAND_ENTRIES = 2.0**26
"""The most numbers, (n + m)·width, in a band. A solve holds about ten such arrays, each of 512 MiB at this size."""
SEARCHES = 4
"""The breadth-first searches for narrow blocks, each from where the last one ended. More rarely find narrower ones."""
LONG_ROW_TRIALS = 4
"""The most sets of long rows that are tried apart from the band. Each costs those searches."""
LONGEST_CHAIN = 128
"""More blocks than this are cut into pieces, which a GPU can take side by side. That more than doubles the work."""
SHORT_SUM = 32
"""A product with a block of up to this many rows is written out, since a library would first copy the block."""
EVEN_TILES = 1.25
"""One tile of rows for each block may take this much more room than the tightest tiles, since it needs no scatter."""
LOW_TILE = 16
"""Up to this height, a tile's part of CᵀC is a sum of outer products. A matrix product is three times as slow."""
FEW_ROWS = 64
"""So many rows are cheap to keep apart from a band or a diagonal, in a dense matrix of their own."""
QUICK_FACTOR = 1.5e9
"""The kernel tries conjugate gradients before a sparse factor with more multiplications than this."""
LANCZOS_STEPS = 60
"""The steps that look for negative curvature in a Q that is not factored."""
KRYLOV_COMPLIANCE = 1e-4
"""The least regularisation of more rows than that under conjugate gradients, whose steps grow as its inverse root."""
KRYLOV_POWER = 0.6
"""Conjugate gradients reduce a residual this far at most. Beyond that, the one that they update is no longer true."""
KRYLOV_FAILURE_POWER = 0.25
"""They have failed if the true residual is neither within what was allowed nor reduced this far."""
KRYLOV_STEPS = 2000
"""The most steps that they take in one solve, which is enough for a condition number near 1e5."""
KRYLOV_STEPS_EACH = 20
"""The most for each variable. One would do without rounding."""

# Scaling and the start.

CONVEX_MARGIN = 1e-4
"""Q is convex if this share of its diagonal makes it definite. That admits an LLᵀ which was formed in float32."""
CONVEX_FLOOR = 2e-7
"""Each diagonal entry also gets this share of the largest, for the slightly indefinite Q of some public problems."""
SWEEPS = 12
"""The most sweeps of equilibration."""
SETTLED = 1.5
"""They end once no scale changes by more than this factor, since only powers of two are kept."""
RANGE_POWER = 0.25
"""Steps clip the cost at this power of the largest float, since the barrier that balances more would overflow."""
START_WEIGHT = 1e-6
"""The pull of the inequalities and the bounds on the start, which keeps it finite where nothing else does."""

CONSTANT_POWER = 0.25
"""A cost that is constant along the rows leaves no slope but rounding, so this much of it still sets the scales."""

# Newton steps.

PROXIMAL = 0.1
"""A move of x by its own size costs this share of τ, so that a one-sided barrier cannot drive it far off."""
TRUST = 4.0
"""The second-order term fades out as the predictor's step falls below 1 / this. It would throw x to and fro along a
long ray, as in `test_unbounded_problems`."""
MARGIN = 0.03
"""A step stops short of the boundary by this share of the predictor's reduction of τ, so that the end is quadratic."""
LEAST_MARGIN = 1e-6
"""The margin's lower limit, which keeps the slacks above the error of the direction."""
MOST_MARGIN = 0.01
"""The margin's upper limit."""
SMOOTH_MARGIN = 0.2
"""The margin at the level of a smoothing τ, below which no product should fall far."""
SHORT_STEP = 0.01
"""A step shorter than this has stalled."""
STALLS = 12
"""A phase ends after this many stalled steps."""
SPARE_TURNS = 5
"""The turns that a solve needs beside those of its steps and their polishes."""
WARM_STEPS = 8
"""A smoothed solve starts cold if its warm start has not led to the answer in this many steps."""

# The polish.

AGREED_FALL = 10.0
"""Once two steps agree on the active set, a polish is due whenever τ has fallen by this factor since the last."""
CLOSE_FALL = 100.0
"""The same without that agreement, once the gap is below √eps of the cost."""
POLISH_TRIES = 4
"""The most faces that one polish tries. A further Newton step is then the cheaper guide."""
SPENT_STALLS = 7
"""Once an iterate meets the user's tol, a failed polish counts as this many stalls, so that it gets two."""
FINE_ROWS = 1e-4
"""The rows keep this share of their regularisation in the turn that refines a polished point."""
DEFINITE = 1e-6
"""A solve opens with a polish if Q stays definite without this share of its diagonal. Otherwise it would be in vain."""
TABLEAU_TURNS = 4.0
"""An opening takes about six turns, of which a tableau saves most of the work."""
OPENING_TRIES = 16
"""The most faces that the opening polish tries."""
OPENING_SHARE = 0.55
"""It holds violated limits up to this share of the freedom that is left. With more, it releases too many again."""

# Conflicts and rays.

FARKAS_REACH = 200.0
"""In the test for a conflict, x may move this many times its size. A false alarm costs steps, and never the answer."""
EVEN = 8.0
"""At first, rows count in the least violation as if none were more than this many times smaller than the largest."""
FLOOR_FALL = 64.0
"""If such rows are violated, those within this factor of the largest get their true weights first. A small row that
then holds never meets the rounding of a large conflict, as in `test_a_close_row_beside_a_repeated_one`."""
CLOSE_ROWS_POWER = -0.25
"""Close rows amplify the rounding of a least violation. Nothing is pinned by a force below that much of it."""
NEGLIGIBLE = 1e-3
"""A conflict below this share of tol is left to the tolerance, since its multipliers would be huge."""
TIGHT_POWER = 0.4
"""A slack below this has no interior. Without strict complementarity, slacks fall only as √τ."""
LONG = 100.0
"""A move may be a ray from this many times the size of the start on."""
RAY_POWER = 0.7
"""A ray may miss a row by this much, since a step also holds what is left of the other variables' moves."""

# Derivatives.

DEPENDENT = 1e-5
"""A row is independent if a solve leaves it less than this share of an irregular right side, or only rounding."""
PROBE_SHARE = 1e-6
"""The probe's solve may leave this share. A derivative takes two such solves."""
FACE_PASSES = 3
"""A derivative's solve starts from its true residual this often. Close rows that are also repeated need the third."""
RETRIES = 6
"""A derivative's factorisation may fail this often, which raises the shift beyond the margin of convexity."""
DETERMINED = 1e-2
"""A derivative is flagged if rounding the data could change it by more than this share."""
