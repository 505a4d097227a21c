"""Every fitted number behind the automatic choices, with what raising it trades.

``python benchmarks/refit.py NAME`` fits one again: it scores a range of values on training scenes,
for quality and for iterations. Code reads them as ``tuning.NAME``, so that such a trial can.
"""

from typing import NamedTuple


class Formula(NamedTuple):
    """``factor * x^power``."""

    factor: float
    power: float

    def at(self, x: float) -> float:
        return self.factor * x**self.power


# The noise. Higher values of the first four miss more faults and raise fewer false alarms.
UNEVEN_NOISE = 1.5  # The ratio beyond which measurements get noise levels of their own.
MODEL_ERROR_EXCESS = 2.0  # A residual this many times the noise is the model's own error,
MODEL_ERROR_DECAY = 1 / 3  # unless it falls as the iterations to this power: here lower is laxer.
NOTCH_DOUBT = 16.0  # Twice the log likelihood by which white noise must lose in the notches.
NOTCH_MARGIN = 1.5  # Error in the notches gathers at edges, so it counts this much more: smoother.

# The scene's statistics.
CORRELATED_DECAY = 1.0  # Fewer cubes are treated as having bands that are alike.
INDEPENDENCE_DOUBT = 20.0  # With K < S: bands are mixed up less often, and smoothed more often.
STEEPEST_DECAY = 1.2  # Spectral TV flattens spectra more. Its norm already squares the ratios.
LEAST_CONTRAST = 0.02  # Flat scenes converge sooner, and faint ones later.

# The start.
WIENER_DAMPING = 0.01  # Made-up pixels are magnified less, and the start is softer.
PILOT_ROUND, PILOT_ROUNDS = 20, 5  # Iterations between checks, and the most checks: better, slower.
PILOT_SETTLED, PILOT_SETTLED_IN_A_HURRY = 1e-3, 3e-3  # A pilot's last change: quicker, rougher.

# Each prior's weight, as `Scene.weight_from` reads it: smoother, with less noise and less detail.
TV_WEIGHT = Formula(0.38, 1.75)
SPECTRAL_TV_WEIGHT = Formula(0.115, 1.5)
SPARSITY_WEIGHT = Formula(0.25, 1.5)
PATCH_SHARES = {False: (1.7, 0.12), True: (4.0, 0.33)}  # Weight and lambda, by "bands are alike".
FILTER_SHARES = {False: (2.0, 0.18, 8.0), True: (1.0, 0.1, 8.0)}  # The same, and rho.
LEAST_ALLOWANCE, HIGHLIGHT_NOISINESS = 0.5, 3.0  # In faint light: smoother, flatter highlights.

# The search for a weight.
TRIAL_ITERATIONS = 30  # Truer scores, and a slower search.
TRIAL_PENALTY = 0.35  # Fine detail settles sooner; broad shapes, which rule the score, later.
TRIAL_FIT_PENALTY = 0.5  # Stiff, or a small weight would win by never leaving the good start.
HELD_OUT = 0.08  # A steadier score, of a fit that is less like the real one.
NUDGE = 0.2  # Less rounding error in Stein's estimate, and more bias.

# The default prior. Each term's strength is relative to weight * roughness: smoother.
SLICE_EDGES, SLICE_TEXTURE = 0.3, 1.2
EDGES, TEXTURE, SHADE = Formula(0.11, -0.35), Formula(1.3, -0.15), Formula(0.006, -0.5)
TEXTURE_THRESHOLD = Formula(2.0, 0.3)  # Stronger cosines are shrunk, each of them less.
TEXTURED_COMPONENTS = 3  # Texture is kept in weaker components, at a cost in time.
WEAKEST_SPREAD = 0.02  # Weak components are held less tightly.
LEARN_AT = (0, 10)  # When the local models are learned. Later, they would learn their own errors.
EDGE_RANK, EDGE_WINDOW = 6, 1.0  # Components with a full covariance; pixels that it is pooled over.
EDGE_LOCAL_FLOOR, EDGE_GLOBAL_FLOOR = 0.04, 0.006  # A colour not seen nearby is tolerated more.
EDGE_FILTER = 0.3  # The variance that a step halves: weak edges settle later, strong ones sooner.
SHADE_DARKEST, SHADE_DIM = 0.2, 2.0  # Dark pixels may be more colourful; and the same for speed.

# Penalties change how soon a convex prior converges, never where to. Each has a broad optimum.
TV_THRESHOLD, SPECTRAL_TV_THRESHOLD, SPARSITY_THRESHOLD = 0.4, 0.25, 2.5  # In contrasts.
LEAST_WEIGHT = 0.05  # Below this share of Bayes' weight, the penalty stops following the weight.
CONSTRAINT_SHARE, SUPPORT_SHARE = 0.3, 1.5  # Of the prior's. A support holds far more pixels.
FIT_PENALTIES = Formula(15.0, 1.0), Formula(0.35, 0.5)  # Of v = Hx, by the prior's: the larger.
MOST_FIT_PENALTY, MANY_BANDS_FIT_FACTOR = 0.5, 4.0
BALANCE_RATIO, BALANCE_FACTOR = 10.0, 2.0  # The paper's mu and tau.
BALANCE_EVERY = 10  # Fewer factorisations, and a slower escape from a bad penalty.
BALANCE_MOVES, SIGMA_RANGE = 40, 64.0  # Bounds, so that the usual proof of convergence holds.

# Stopping.
RESIDUAL_SLACK = 20.0  # In tolerances: sooner, and more easily fooled by a large penalty.
