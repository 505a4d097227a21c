"""Every number that an automatic choice turns on, with what raising it trades.

To fit one again, ``python benchmarks/refit.py NAME`` scores a range of values on training scenes,
for quality and for iterations. A heading below gives the flags that choose the scenes on which its
numbers act. Code reads them as ``tuning.NAME`` when it runs, so that such a trial can change them.
Sample sizes, guards against rounding and the constants of a formula stay beside their code.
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
NOTCH_EXCESS = 2.0  # Of the known variance: less error in the notches is ignored.
NOTCH_CELL = 0.06  # In cycles a pixel: a steadier level, more often misled by the scene's slope.
NOTCH_RINGS = ((0.06, 0.25), (0.06, 0.35), (0.25, 0.45))  # A narrow PSF has notches in the last.
NOTCHES_AT = 0.15  # Where a blur has its first notches: coloured noise explains less of them.
FEWEST_FOR_OWN_NOISE = 1000  # Pixels. Larger frames still share one level, which is steadier.
QUIETEST_FRAME = 0.1  # Of the median noise: a frame that only seems clean has less say.
MOST_HOLES = 0.08  # Of a block: gappy frames give more blocks, and their filling hides more noise.
HARMFUL_HOLES = 0.5  # In noise levels: a worse filling passes, and fewer runs start twice.

# The noise model of an adaptive run. A higher doubt misses more, and invents less.
SHOT_DOUBT = 8.0  # The log likelihood by which shot noise must win.
LEAST_SHOT = 0.1  # The share of the variance, at the mean light, below which it is ignored.
COLOUR_DOUBT = Formula(4.4, 4.0)  # The same for coloured noise: a block, by the bump's width.
STRIPE_DOUBT, CODEC_DOUBT = 2.0, 7.5  # A ratio of amplitudes; standard errors.
CODEC_AXIS_DOUBT = 0.9375  # Along the weaker axis: a grating passes for a codec less often.
CODEC_FINEST, ROUGHEST_CODEC = 2.5, 0.04  # Of the finest jumps; of the range: more is believed.
GLARE_DOUBT = 5.0  # The ratio of the residual's power at bright spots to that elsewhere.
FEWEST_BRIGHT, MOST_BRIGHT = 30, 0.25  # Pixels, and their share, between which glare is looked for.
MOST_PRECISION = 100.0  # Of a typical pixel's: the darkest are fitted more closely.
LEAST_NOISE = 0.5  # Of the quietest blocks' power: more fine texture is taken for noise.
LEAST_NOISE_STIFFNESS = 10.0  # A block: that floor is held harder against the evidence.
QUIET_SHARE = 0.3  # Which blocks those are: a steadier floor, with more of the scene in it.
DARKEST_SHARE = 0.02  # Where shot noise starts from: steadier, and blind to the darkest blocks.
SCENE_PERIOD = 100.0  # In pixels, where the scene's power levels off: more leaks into a block.
SCENE_TAILS = 4.0  # Student's degrees of freedom for its power: bright blocks have more say.
SCENE_SLOPES = (0.0, 1.0, 2.0)  # Of a block's power law: more fit more scenes, slowly.
UNEVEN_RING = 0.4  # More rings are halved by what the blur passes: better for streaks, noisier.
LIGHT_WIDTHS = (1.0, 8.0)  # In pixels, of the light that sets the weights: steadier, less local.
SAME_NOISE = (0.68, 1.25)  # Ratios of white variance within which the first estimate stands.
COLOUR_WIDTHS = (0.4, 1.0)  # In pixels. Wider noise is found, and more texture taken for it.
NOISE_SCATTER, SCENE_SCATTER = 0.1, 0.6  # In log power: each is allowed to stray from its form.
OUTLIER_COST = 3.0  # A bin. Blocks that fit nothing have more say.
COLOUR_FLOOR = 0.05  # Of the bump's peak. The finest detail is trusted less.
CODEC_SHARE = 0.6  # Of the variance of the jumps between a codec's squares: smoother.
ERROR_MARGIN = 2.2  # A fit hides error, which gathers at edges, so it counts this much more.
SHARED_ERROR = 0.5  # 0 if frames err independently, 1 if all alike: many frames are smoother.
ERROR_MIDDLE = 0.125  # In cycles a pixel, whose error all finer detail is given: sharper.
SMOOTH_ERROR_RANGE = 30.0  # Its power over the white noise's: non-negativity tells us less.
BRIGHT = 30.0  # In noise levels above the median: fainter spots are fitted more closely.
SPOT_WIDTH = 2.0  # In pixels: broader light counts as a spot, so crowded fields are smoother.
GLARE_MARGIN, MOST_GLARE = 4.0, 0.18  # The same at bright spots: fewer rings, softer stars.
NOTCH_SPOTS, SPOT_BLOCKS = 0.6, 30  # Notches are not read if 1 in so many blocks hold this power.

# Faulty pixels (--on faults). Higher values find more on the first two lines, less on the rest.
BLANK_CONTRAST = 0.1  # A blank frame's broad contrast, over the others'.
BLANK_MISS, BLANK_BLUR = 0.1, 1 / 16  # How unlike the others its bands, and how wide its PSF, is.
SHARP_PSF = 0.25  # The light in its peak, beyond which a step into darkness may be real.
FEWEST_FAULTY = 12  # Pixels of a fill or of a clipped heap.
VIEW_SHARE, VIEW_CONVEXITY = 0.4, 0.93  # What a fill leaves, of the frame and of its own hull.
FILL_STEP = 1.5  # The step from a fill into the picture, over the next one within it.
CLIPPED_HEAP = 3.0  # The pixels at the top value, over those at any of the next dozen.
SPIKE_HEIGHT, SPIKE_MARGIN = 8.0, 3.0  # In noise levels; and over what a point could stand out.

# The scene's statistics (also --on cubes solar).
CORRELATED_DECAY = 1.0  # Fewer cubes are treated as having bands that are alike.
DECAYS = (0.0, 0.5, 1.0, 1.5, 2.0)  # Those tried: more fit better, slowly.
SLOPES = (0.8, 2.01, 0.15)  # The power laws tried, as a range; likewise.
SAMPLING_FLOOR = 0.002  # Frequencies are drawn as 1 / (this + their square): fewer low ones.
LOWEST_CYCLES = 5  # A frame. Less light from beyond the edge misleads, and less is left to fit.
TAPER_LEAK = 1e-4  # Of a frequency's power: the weakest directions of H have less say.
ROUGHNESS_LAG = 3  # In pixels: less swayed by noise, and more by the scene's own power law.
LEAST_BENDS = 0.1  # Of the noise's variance: a scene that is lost in noise is smoothed less.
VAGUEST_MEAN, MOST_BLIND = 0.1, 0.01  # Of the image; of H: fewer, and more, means count as unseen.
INDEPENDENCE_DOUBT = 20.0  # With K < S: bands are mixed up less often, and smoothed more often.
STEEPEST_DECAY = 1.2  # Spectral TV flattens spectra more. Its norm already squares the ratios.
DETAIL_POWER = 0.1  # Of the mean of the slopes: stars and edges have more say, so sharper.
LEAST_DETAIL = 0.5  # In noise levels: calm areas keep more faint detail, and more grain.
MOST_ROUGHNESS = 4.0  # In details: bright spots lower the other priors' weights more.
UNEVEN_BANDS = 2.0  # The ratio of details beyond which each band gets a scale of its own.
LEAST_CONTRAST = 0.02  # Flat scenes converge sooner, and faint ones later.

# The open boundary (--on cubes).
FAINT_TAIL = 0.02  # Of a PSF, where opposite margins may overlap: a smaller grid, a worse rim.
DARK_UNEXPLAINED = 0.6  # Of how the outer pixels fade: more sides are started dark.
LEAST_KEPT = 0.1  # Of a pixel's light at a dark side: its start is brightened less.
FAINT_SIDE = 0.1  # Of the brightest side: more scenes count as framed by darkness.

# The start (also --on cubes solar).
START_BLIND_BELOW = 0.05  # Of H: fewer band means start from the data, and less noise with them.
WIENER_DAMPING = 0.01  # Made-up pixels are magnified less, and the start is softer.
PILOT_ROUND, PILOT_ROUNDS = 20, 5  # Iterations between checks, and the most checks: better, slower.
PILOT_SETTLED, PILOT_SETTLED_IN_A_HURRY = 1e-3, 3e-3  # A pilot's last change: quicker, rougher.
FEWEST_SEPARATING_STEPS = 30  # Of a pilot on several bands: they are told apart better, slowly.
BRIEF_PILOT = 10  # The same, for independent bands, whose adaptive pilot goes on with that.
STEEPEST_SHARE = 0.999  # The quantile of the slopes that it starts from: rarer stars, slower.
HEAD_START = 10  # Steps of a filter's codes alone: they spoil the start less, slowly.
CODE_DAMPING = 0.1  # Of the first codes of patches: smaller, and less exact.
FIRST_THRESHOLD, GRADE_STEPS, MOST_GRADES = 2.0, 5, 50  # An adaptive pilot: better, slower.
FILLING_NOISE, FILLING_STEPS = 0.15, 15  # Margins start at this noise, in roughnesses: slower.
FILLING_FACTOR = 3.0  # How fast that noise falls to the true one: quicker, with more ripples.
GRADE_FACTOR = 2.5  # How fast that pilot's penalty rises: quicker, with more rings around stars.

# Each prior's weight, as `Scene.weight_from` reads it (--prior NAME): smoother, less noisy.
TV_WEIGHT = Formula(0.38, 1.75)
SPECTRAL_TV_WEIGHT = Formula(0.115, 1.5)
SPARSITY_WEIGHT = Formula(0.25, 1.5)
PATCH_SHARES = {False: (1.7, 0.12), True: (4.0, 0.33)}  # Weight and lambda, by "bands are alike".
FILTER_SHARES = {False: (2.0, 0.18, 8.0), True: (1.0, 0.1, 8.0)}  # The same, and rho.
LEAST_ALLOWANCE, HIGHLIGHT_NOISINESS = 0.5, 3.0  # In faint light: smoother, flatter highlights.
WEAKEST_RESPONSE = 0.02  # Of a typical atom's: those that are seldom used are shrunk less.
NL_MEANS_SIZES, NL_MEANS_CUTOFF = (5, 4), 0.8  # Patch and reach; in noise levels: smoother.

# The search for a weight (--prior tv, or wavelet).
TRIAL_ITERATIONS = 30  # Truer scores, and a slower search.
FAR_TRIAL, FARTHEST_TRIAL = 3, 7  # In doublings: finer steps begin later; a wider, longer search.
REFERENCE_HASTE = 10.0  # On periodic bands, a reference's last step over a settled one: rougher.
TRIAL_PENALTY = 0.35  # Fine detail settles sooner; broad shapes, which rule the score, later.
TRIAL_FIT_PENALTY = 0.5  # Stiff, or a small weight would win by never leaving the good start.
TV_REFERENCE_SHARE = 0.6  # Of the weight that comes nearest to the reference: smoother.
HELD_OUT = 0.08  # A steadier score, of a fit that is less like the real one.
NUDGE = 0.2  # Less rounding error in Stein's estimate, and more bias.

# The default prior (from EDGES on, --on cubes). Each term's share of weight * roughness: smoother.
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
SHADE_WINDOW = 1.0  # In pixels: a steadier brightness, which spills further over edges.

# Penalties change how soon a convex prior converges, never where to. Each has a broad optimum.
TV_THRESHOLD, SPECTRAL_TV_THRESHOLD, SPARSITY_THRESHOLD = 0.4, 0.25, 2.5  # In contrasts.
LOCAL_THRESHOLD = 3.0  # In details.
LEAST_WEIGHT = 0.05  # Below this share of Bayes' weight, the penalty stops following the weight.
CONSTRAINT_SHARE, SUPPORT_SHARE = 0.3, 1.5  # Of the prior's. A support holds far more pixels.
CONSTRAINT_TEXTURE = 0.1  # How much of the cosines' counts there: light changes band more slowly.
MUCH_DARKNESS = 0.1  # The start's dark share at which all of it counts: dark scenes are slower.
FIT_PENALTIES = Formula(15.0, 1.0), Formula(0.35, 0.5)  # Of v = Hx, by the prior's: the larger.
MOST_FIT_PENALTY, MANY_BANDS_FIT_FACTOR = 0.5, 4.0
FEW_BANDS = 4  # That factor is at most the bands over this.
LIT_SHARE, LEAST_UNMEASURED = 0.95, 0.02  # With nearly all measured, that penalty is higher; lower.
BALANCE_RATIO, BALANCE_FACTOR = 10.0, 2.0  # The paper's mu and tau.
BALANCE_EVERY = 10  # Fewer factorisations, and a slower escape from a bad penalty.
BALANCE_MOVES, SIGMA_RANGE = 40, 64.0  # Bounds, so that the usual proof of convergence holds.

# Volumes (--on volumes).
STRUCTURE_WEIGHT = Formula(0.5, 0.9)  # Of the fixed share: smoother. Half of it learns noise.
LEAST_STRUCTURE = 0.03  # Added to that: noise grows into a false bead less often.
STRUCTURE_ROUNDNESS = 0.05  # Fibres and sheets are smoothed less along themselves.
STRUCTURE_FLOOR, STRUCTURE_GRAIN = 0.008, 0.06  # In roughnesses; of the light: less flat, noisier.
STRUCTURE_REACH = 40.0  # Faint detail settles sooner, and bright detail later.
STRUCTURE_DARKEST = 0.05  # The quantile above which light has that grain: flatter faint areas.
LEAST_VOLUME_WEIGHT = 3e-6  # In roughnesses: clean data ends steadier, and less sharp.
STRUCTURE_STIFFENS_AFTER = range(30, 90, 8)  # Later: sharper, slower, more hurt by a wrong PSF.
VOLUME_FIT_FACTOR, VOLUME_CONSTRAINT_FACTOR = 4.0, 4.0  # Of those penalties in 2D.
SETTLED_VOLUME = 0.001  # The last step, in roughnesses: sooner, rougher.

# Stopping (also --on cubes solar).
RESIDUAL_SLACK = 20.0  # In tolerances: sooner, and more easily fooled by a large penalty.
STALLED = 0.3  # The prior's own residual: under 0.05 if it has converged, and over 1 if held back.
# An adaptive run's last step. Higher values end it sooner, with a rougher image.
SETTLED_OPEN, SETTLED_PERIODIC = 0.025, 0.0025  # In noise levels, for correlated bands.
SETTLED_ALONE, SETTLED_MIXED = 0.02, 0.007  # In sqrt(noise * detail): one band; independent ones.
SETTLED_NOISINESS = 0.25  # In details: the most noise that counts there.
FEWEST_STEPS = 15  # Before which no run has settled: the local models learn at the tenth.

# The verdict (--on verdicts), in noise levels. Higher values miss more, with fewer false alarms.
VERDICT_EXCESS = 3.0  # The last residual, beyond any error that was allowed for.
VERDICT_SHARE = 0.003  # Of the data's contrast, below which no residual matters.
VERDICT_ERROR = 4.5  # The error that was allowed for. A slow start can leave a smaller one.
VERDICT_RIM, VERDICT_OFFSET = 2.0, 0.5  # Of the rest of the residual: blames the boundary; means.
SEAM_STEP, SEAM_SHARED = 3.0, 0.5  # A seam, over the steps beside it; what a blur would share.
NEGATIVE_DEPTH, NEGATIVE_SHARE = 5.0, 0.01  # How far below zero, and how much of the data.
TIMID_WEIGHT, BOLD_WEIGHT = 0.05, 5.0  # Of the usual weight: blamed more often; and less often.

# Calibration (--on moved). Higher values of the first eight lines correct fewer frames.
CLEAR_EVIDENCE, CLEAR_SIGMAS = 12.0, 3.0  # A gain in log likelihood; and standard errors.
SUSPECT_EVIDENCE, SUSPECT_SIGMAS, SUSPECT_PX = 2.0, 2.0, 0.5  # The same, to call for a full fit.
SAME_BANDS = 0.5  # The cosine between two frames' shares of the bands.
CERTAIN_EVIDENCE = 50.0  # For gains alone, and for shifts that are only vaguely known.
PATCH_OVERCOUNT = 4.0  # Patches overlap, and a feature cut by a taper misleads every frequency.
SCENE_PX, SCENE_ZOOM = 0.05, 0.0005  # How far a real scene's own bands are out of line.
LEAST_FLICKER = 0.003  # Gains that spread less cost nothing by themselves.
LEAST_AGREEMENT = 0.65  # What the frames have in common, over what their PSFs call for.
VAGUEST_PX = 1.0  # A frame's largest standard error: more fits are used, and worse ones.
CHANCE_CORRELATION = 0.3  # Below this bands count as unrelated: safer, and less precise.
CALIBRATION_NOISE = 4.0  # On the variance. Too little misleads; too much costs next to nothing.
PATCHY_WIDTH, PATCHY_FLOOR = 1.5, 0.05  # Of the local contrast: more like the Gaussian cost.
FEW_FRAMES = 6  # Up to which that dearer cost is used: more exact, slower.
DOUBTS_PX, QUICK_DOUBTS_PX = (12.0, 4.0, 1.0, 0.02), (1.5, 0.3)  # By level: past more local minima.
CYCLES, QUICK_CYCLES, CYCLES_PLANES = 24, 10, 16  # A patch, for so many planes: more exact, slower.
RECUT_PX = 0.3  # The motion at which patches are cut afresh: quicker, dragged more by the taper.
SETTLED_EVIDENCE = 0.3  # A gain that is not worth another step: quicker, rougher.
PLAUSIBLE_SHIFT_PX, PLAUSIBLE_ZOOM = 10.0, 0.01  # Beforehand: what the data leaves open is freer.
CLEARLY_UNSCALED = 1.005  # A bank's magnification is dropped less often.
