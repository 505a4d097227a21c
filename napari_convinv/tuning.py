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

# The noise model of an adaptive run. A higher doubt misses more, and invents less.
SHOT_DOUBT = 8.0  # The log likelihood by which shot noise must win.
LEAST_SHOT = 0.1  # The share of the variance, at the mean light, below which it is ignored.
COLOUR_DOUBT = Formula(4.4, 4.0)  # The same for coloured noise: a block, by the bump's width.
STRIPE_DOUBT, CODEC_DOUBT = 2.0, 7.5  # A ratio of amplitudes; standard errors.
GLARE_DOUBT = 5.0  # The ratio of the residual's power at bright spots to that elsewhere.
MOST_PRECISION = 100.0  # Of a typical pixel's: the darkest are fitted more closely.
LEAST_NOISE = 0.5  # Of the quietest blocks' power: more fine texture is taken for noise.
SAME_NOISE = (0.68, 1.25)  # Ratios of white variance within which the first estimate stands.
COLOUR_WIDTHS = (0.4, 1.0)  # In pixels. Wider noise is found, and more texture taken for it.
NOISE_SCATTER, SCENE_SCATTER = 0.1, 0.6  # In log power: each is allowed to stray from its form.
OUTLIER_COST = 3.0  # A bin. Blocks that fit nothing have more say.
COLOUR_FLOOR = 0.05  # Of the bump's peak. The finest detail is trusted less.
CODEC_SHARE = 0.6  # Of the variance of the jumps between a codec's squares: smoother.
ERROR_MARGIN = 2.2  # A fit hides error, which gathers at edges, so it counts this much more.
SHARED_ERROR = 0.5  # 0 if frames err independently, 1 if all alike: many frames are smoother.
SMOOTH_ERROR_RANGE = 30.0  # Its power over the white noise's: non-negativity tells us less.
BRIGHT = 30.0  # In noise levels above the median: fainter spots are fitted more closely.
SPOT_WIDTH = 2.0  # In pixels: broader light counts as a spot, so crowded fields are smoother.
GLARE_MARGIN, MOST_GLARE = 4.0, 0.18  # The same at bright spots: fewer rings, softer stars.
NOTCH_SPOTS = 0.6  # The power in a thirtieth of the blocks beyond which notches are not read.

# Faulty areas. Higher values of the last two miss more, and of the first less.
BLANK_CONTRAST = 0.1  # A blank frame's broad contrast, over the others'.
FILL_STEP = 1.5  # The step from a fill into the picture, over the next one within it.
CLIPPED_HEAP = 3.0  # The pixels at the top value, over those at any of the next dozen.

# The scene's statistics.
CORRELATED_DECAY = 1.0  # Fewer cubes are treated as having bands that are alike.
INDEPENDENCE_DOUBT = 20.0  # With K < S: bands are mixed up less often, and smoothed more often.
STEEPEST_DECAY = 1.2  # Spectral TV flattens spectra more. Its norm already squares the ratios.
DETAIL_POWER = 0.1  # Of the mean of the slopes: stars and edges have more say, so sharper.
LEAST_DETAIL = 0.5  # In noise levels: calm areas keep more faint detail, and more grain.
MOST_ROUGHNESS = 4.0  # In details: bright spots lower the other priors' weights more.
UNEVEN_BANDS = 2.0  # The ratio of details beyond which each band gets a scale of its own.
LEAST_CONTRAST = 0.02  # Flat scenes converge sooner, and faint ones later.

# The start.
WIENER_DAMPING = 0.01  # Made-up pixels are magnified less, and the start is softer.
PILOT_ROUND, PILOT_ROUNDS = 20, 5  # Iterations between checks, and the most checks: better, slower.
PILOT_SETTLED, PILOT_SETTLED_IN_A_HURRY = 1e-3, 3e-3  # A pilot's last change: quicker, rougher.
FIRST_THRESHOLD, GRADE_STEPS, MOST_GRADES = 2.0, 5, 50  # An adaptive pilot: better, slower.
FILLING_NOISE, FILLING_FACTOR, FILLING_STEPS = 0.15, 3.0, 15  # In roughnesses: cleaner, slower.
GRADE_FACTOR = 2.5  # How fast that pilot's penalty rises: quicker, with more rings around stars.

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
TV_REFERENCE_SHARE = 0.6  # Of the weight that comes nearest to the reference: smoother.
HELD_OUT = 0.08  # A steadier score, of a fit that is less like the real one.
NUDGE = 0.2  # Less rounding error in Stein's estimate, and more bias.

# The default prior. Each term's strength is relative to weight * roughness: smoother.
SLICE_EDGES, SLICE_TEXTURE = 0.3, 1.2
LOCAL_EDGES, LOCAL_TEXTURE = 0.2, 1.6  # The same two, in an adaptive run.
LOCAL_CALM = 1.0  # In details, the slope that halves TV's weight: calm areas are smoothed less.
LOCAL_COSINES = 1.3  # In details. Stronger cosines are shrunk, each of them less.
SLOPE_WINDOW = 1.0  # In pixels: an edge lowers the weight farther from itself, and by less.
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
LOCAL_THRESHOLD = 3.0  # In details.
LEAST_WEIGHT = 0.05  # Below this share of Bayes' weight, the penalty stops following the weight.
CONSTRAINT_SHARE, SUPPORT_SHARE = 0.3, 1.5  # Of the prior's. A support holds far more pixels.
FIT_PENALTIES = Formula(15.0, 1.0), Formula(0.35, 0.5)  # Of v = Hx, by the prior's: the larger.
MOST_FIT_PENALTY, MANY_BANDS_FIT_FACTOR = 0.5, 4.0
BALANCE_RATIO, BALANCE_FACTOR = 10.0, 2.0  # The paper's mu and tau.
BALANCE_EVERY = 10  # Fewer factorisations, and a slower escape from a bad penalty.
BALANCE_MOVES, SIGMA_RANGE = 40, 64.0  # Bounds, so that the usual proof of convergence holds.

# Volumes. ``benchmarks/volumes.py quality --seeds 100 101`` scores these.
STRUCTURE_WEIGHT = Formula(0.5, 0.9)  # Of the fixed share: smoother. Half of it learns noise.
LEAST_STRUCTURE = 0.03  # Added to that: noise grows into a false bead less often.
STRUCTURE_ROUNDNESS = 0.05  # Fibres and sheets are smoothed less along themselves.
STRUCTURE_FLOOR, STRUCTURE_GRAIN = 0.008, 0.06  # In roughnesses; of the light: less flat, noisier.
STRUCTURE_REACH = 40.0  # Faint detail settles sooner, and bright detail later.
LEAST_VOLUME_WEIGHT = 3e-6  # In roughnesses: clean data ends steadier, and less sharp.
STRUCTURE_STIFFENS_AFTER = range(30, 90, 8)  # Later: sharper, slower, more hurt by a wrong PSF.
VOLUME_FIT_FACTOR, VOLUME_CONSTRAINT_FACTOR = 4.0, 4.0  # Of those penalties in 2D.
SETTLED_VOLUME = 0.001  # The last step, in roughnesses: sooner, rougher.

# Stopping.
RESIDUAL_SLACK = 20.0  # In tolerances: sooner, and more easily fooled by a large penalty.
# An adaptive run's last step. Higher values end it sooner, with a rougher image.
SETTLED_OPEN, SETTLED_PERIODIC = 0.025, 0.0025  # In noise levels, for correlated bands.
SETTLED_ALONE, SETTLED_MIXED = 0.02, 0.0005  # In sqrt(noise * detail): one band; independent ones.
FEWEST_STEPS = 15  # Before which no run has settled: the local models learn at the tenth.

# The verdict, in noise levels. Higher values miss more, and raise fewer false alarms.
VERDICT_EXCESS = 3.0  # The last residual, beyond any error that was allowed for.
VERDICT_SHARE = 0.003  # Of the data's contrast, below which no residual matters.
VERDICT_ERROR = 4.5  # The error that was allowed for. A slow start can leave a smaller one.
TIMID_WEIGHT, BOLD_WEIGHT = 0.05, 5.0  # Of the usual weight: blamed more often; and less often.

# Calibration. Higher values of the first six lines correct fewer frames, rightly or wrongly.
CLEAR_EVIDENCE, CLEAR_SIGMAS = 12.0, 3.0  # A gain in log likelihood; and standard errors.
CERTAIN_EVIDENCE = 50.0  # For gains alone, and for shifts that are only vaguely known.
PATCH_OVERCOUNT = 4.0  # Patches overlap, and a feature cut by a taper misleads every frequency.
SCENE_PX, SCENE_ZOOM = 0.05, 0.0005  # How far a real scene's own bands are out of line.
LEAST_FLICKER = 0.003  # Gains that spread less cost nothing by themselves.
LEAST_AGREEMENT = 0.65  # What the frames have in common, over what their PSFs call for.
VAGUEST_PX = 1.0  # A frame's largest standard error: more fits are used, and worse ones.
CHANCE_CORRELATION = 0.3  # Below this bands count as unrelated: safer, and less precise.
CALIBRATION_NOISE = 4.0  # On the variance. Too little misleads; too much costs next to nothing.
PATCHY_WIDTH, PATCHY_FLOOR = 1.5, 0.05  # Of the local contrast: more like the Gaussian cost.
