"""The tuned numbers behind the choices of a run, each with its reason. Energies are in hartree."""

from typing import NamedTuple

# The sector

CLEAR_GAP = 0.07
"""A reference is beyond doubt if all other determinants lie this far above it, once relaxed.
Correlation favours the closed shell, and has not been seen to reverse a gap of this size."""

HIGH_SPIN_GAP = 0.2
"""In doubt, a higher spin is tried unless its best determinant lies this far above the lowest."""

CERTAIN_WEIGHT = 0.9
"""A determinant with more than this share in one sector belongs to it."""

SOME_WEIGHT = 0.02
"""A determinant with less than this share in a sector is no start for it."""


class Round(NamedTuple):
    """A trial stays if it trails by less than `doubt` times the leader's correlation energy."""

    n_dets: int
    steps: int
    doubt: float


ROUNDS = (Round(4, 12, 0.3), Round(4, 15, 0.15), Round(8, 30, 0.06), Round(16, 50, 0.03))
"""Four determinants find about nine tenths of the correlation energy, and each doubling half of
the rest. The doubt is what they may still miss, with a margin."""

MANY_IMAGES = 128
"""Trials take half as many determinants beyond this, as on lattices, or with spin rotations."""

TRIAL_SHARE = 0.5
"""Once this share of a time limit has passed, the trials begin no further round."""

TRIAL_PENALTY = 0.1
"""Holds the trials to the lowest spin. It outweighs the exchange splittings of molecules."""

SPIN_MARGIN = 0.01
"""The penalty of the run itself lifts a higher spin at least this far above the state sought."""

SAME_ENERGY = 2e-4
"""States closer than this are degenerate for the user's purposes, and get no warning."""

SAME_SHELLS = 0.05
"""Two trials are partners in one degenerate level if their shells' electrons agree this well."""

SPIN_TOLERANCE = 0.25
"""A final <S^2> further than this from a pure spin's is reported."""

# The projection on total spin

SOME_LEAK = 1.5e-3
"""With less of the state in other spins, projection has not been seen to beat growth by much.
Molecules near equilibrium stay below it, and keep their plain unrestricted form."""

LARGE_LEAK = 0.05
"""With more, the state is of the wrong spin, and growth does not mend that."""

MANY_OPEN_PAIRS = 3
"""From this many in the mean field, trials are projected. A penalty would drive them to close
the pairs, into minima that lie 70 mHa too high on an iron-sulfur cluster."""

DUEL_STEPS = 10
"""Steps in which growth and projection show what they gain. A size lasts about as long."""

PROJECTION_LAG = 1.5
"""A state that was shaped without a projection shows only part of its gain in those steps."""

ROTATED_COST = 2.5
"""What a pair with a spin-rotated ket costs beside an ordinary one."""

# The size

STEP_OVERHEAD = 5e8
"""What a step costs beside its pairs, in the unit of `kernels.elements.gradient_cost`. Costs
are counted, not timed, so that a seed gives the same steps on a busy machine."""

EIDOS_COST = 3
"""The pairs of an EIDOS step weigh this much more: they cost tenfold, its overhead threefold."""

FIRST_SIZES = (2, 12)
"""A run starts with the most determinants in this range whose pairs cost less than the overhead."""

GROWTH = 1.5
"""The factor by which a sum grows. Doubling measured about as quick, but leaves larger sums."""

OPENING_STEPS = 10
"""The first steps of a run undo its random start, and say nothing of what growth would gain."""

PACE_STEPS = 4
"""The gain of a step varies widely, so the pace is the mean over this many."""

WINDOWS = ((20, 1.0), (5, 0.05))
"""Steps over which convergence is judged, and the share of the tolerance that they may gain. The
short one spares a warm start, as in CASSCF, most of its steps."""

STALL = 10
"""Gains below this many tolerances count as none."""

ENOUGH = 5e-5
"""A run that nothing else stops grows no further once a growth gains less than this."""

# The estimate. Calibrated on other molecules than those of the benchmark; see docs/accuracy.md.

LEVER = 1.5
"""A slope is taken between points whose corrections differ by at least this factor."""

USUAL_SLOPE = 1.3
"""The error over the correction near equilibrium. It stands in while there is no slope."""

UNKNOWN_BEND = 0.6
"""The change of slope that is assumed until two slopes have been seen."""

FLATTENING = 0.85
"""The correction's share of the error rises slowly, so the line's excess slope is cut to this."""

BAR_FLOOR, BAR_EXCESS, BAR_BEND = 0.05, 0.25, 0.5
"""The bar in units of the correction: at least, and for each unit of excess slope and of bend."""

BAR_NEAR_EXACT = 1e-6
"""Within microhartrees of the exact state, the correction's share drifts unseen and can exceed one.
So the extrapolation is doubted whole, up to this many hartrees."""

BAR_STATIC = 0.2
"""The Fock operator does not see static correlation. Each strongly unpaired electron widens the
bar by this share of the extrapolation."""

PAIRED = 0.1
"""Natural occupations within this of 0 or 2 are dynamic correlation, and count as paired."""

DECAY_POWERS = (2.0, 0.4)
"""The error falls as a power of N between these. That brackets it without the correction."""

PATIENCE = 2.0
"""A run that estimates stays this much longer at each size, as a point costs some thirty steps."""

POINT_SPACING = 0.35
"""A point that cannot end the run is measured only once the error has fallen to this share."""

RUNG_STEPS = 20
"""Steps that a shrunk copy of the state takes to become a lower point on the line."""

# The state that is handed over. Sizes count written-out determinants.

EXACT_SIZE = 4096
"""Up to this size, a spin-projected state is written out exactly. QMC codes manage few more."""

FIT_SIZE = 1024
"""Beyond it, the size of a fit that was given no limit. It takes a few minutes."""

FIT_SURPLUS = 4
"""A fit picks its determinants from this many times as many."""

FIT_STEPS = (25, 25, 150)
"""Steps that every candidate takes; then the best one's, if they are dear and if they are cheap."""

SAME_STATE = 0.98
"""A fit as low as the original, but of less fidelity, has slipped towards a lower state."""

FIT_COST = 2e10
"""Steps above this cost, a quarter of a second, are dear. No further candidate is tried then."""

# The optimizer

SINGLE_FROM = 20_000
"""Bras times kets times orbitals, from which single precision pays."""

EIDOS_OPENING = 6
"""EIDOS steps that bring random orbitals within reach of L-BFGS."""

CHEAP_EIDOS = 600
"""Unknowns up to which an EIDOS step costs about as much as a gradient."""

DEFAULT_SECONDS = 600.0
"""The time limit of a run that is given no size, no steps, no target and no time."""
