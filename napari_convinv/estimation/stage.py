"""The estimation stage: from a chunk's `Frames` to all that its solve needs.

    white noise level -> noise model -> background -> initial image -> weight

A run with a numeric weight solves the problem as stated. An *adaptive* run also weights the data by
the noise model and fits the prior's scales; what it finds are its `Choices`.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from napari_convinv.estimation.adaptive import continuation, initial_estimate
from napari_convinv.estimation.background import estimate_background
from napari_convinv.estimation.choices import Choices, prior_checksum
from napari_convinv.estimation.coded import (
    coded_context,
    coded_estimate,
    stated_noise,
    with_gradient,
)
from napari_convinv.estimation.initial import reference_image, warm_start, wiener_context
from napari_convinv.estimation.noise import (
    estimate_noise,
    first_noise_model,
    has_harmful_holes,
    is_all_shot_noise,
)
from napari_convinv.estimation.weight import search_weight, searches
from napari_convinv.estimation.weighting import (
    normalised_problem,
    smoothed_intensity,
    typical_noise,
    weighted,
)
from napari_convinv.model.likelihood import NoiseModel, Poisson
from napari_convinv.preprocess.noise_level import (
    PixelCounts,
    are_photon_counts,
    estimate_white_noise,
)
from napari_convinv.preprocess.stack import Frames
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import PriorContext, SceneStatistics
from napari_convinv.priors.smooth import Smooth
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.solver.admm import Step, foreign_snapshot
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import map_yields
from napari_convinv.tuning import Fitted, acceptance

Array = np.ndarray
Snapshot = dict[str, Array]
T = TypeVar("T")

UNEVEN_BANDS: Fitted[float] = 2.0
"""The ratio of gradient scales beyond which each band gets a scale of its own."""
MOST_GRADIENT_RMS: Fitted[float] = 4.0
"""A bound on the RMS gradient, in gradient scales. With more, bright stars lower weights more."""
_STARTING, _CHOOSING = "Computing the initial estimate", "Choosing the regularisation weight"


class Intermediate(NamedTuple):
    """What this stage yields, so that a caller can show it or stop."""

    stage: str
    problem: Problem | None = None
    iterate: Step | Array | None = None

    @property
    def change(self) -> float:
        """The relative change of an iteration; NaN for anything else."""
        return self.iterate.change if isinstance(self.iterate, Step) else np.nan


Stage = Generator[Intermediate, None, T]


class _Noise(NamedTuple):
    """The problem before any adaptation, and its noise."""

    problem: Problem
    model: NoiseModel
    is_provisional: bool
    """Whether its level is only an estimate, which model error may yet replace."""
    counts: PixelCounts


@dataclass(frozen=True, eq=False)
class Estimates:
    """A problem that is ready to solve. All but `choices` is in the solver's units."""

    problem: Problem
    context: PriorContext
    """It holds the initial image."""
    noise: NoiseModel
    """Against which the residual is judged: with any model error that was counted in."""
    counts: PixelCounts
    weight: float = np.nan
    choices: Choices | None = None
    intensity: Array | None = None
    """In an adaptive run, the predicted measurements that the pixels' weights follow."""

    def snapshot(self) -> dict[str, object]:
        """What `resume` needs, beside the solver's image and weight."""
        adaptive: dict[str, object] = (
            {"choices": self.choices, "light": self.intensity} if self.choices else {}
        )
        if (background := self.problem.feasible.background) is not None:
            unscaled = (background.T * self.problem.units.bands).T
            adaptive["background"] = np.ascontiguousarray(unscaled, background.dtype)
        if self.context.is_coded:
            # Without choices, nothing else holds what its initial estimate found.
            adaptive["coded"] = [
                self.context.gradient_rms,
                self.noise.gain * self.problem.units.data,
            ]
            adaptive["left_out"] = ~self.problem.observations.valid
        return {"noise": self.context.noise, **adaptive}


def estimate_parameters(frames: Frames, settings: Settings) -> Stage[Estimates]:
    """Estimate the noise, the initial image and the weight, as far as `settings` leave them open.

    `frames` are ``(K, *frame)``. The image is ``(S, *grid)``: the frame and any open margins.
    """
    yield Intermediate("Estimating the noise")
    given, initial = None, frames.initial_image
    if isinstance(settings.adaptive, tuple):
        given = Choices.from_numbers(settings.adaptive)
    settings = _with_counts_recognised(frames, settings, given)
    if frames.blur.coding is not None:
        return (yield from _coded(frames, settings, given))
    noise = _with_background(_estimate_noise(frames, settings, given), frames, settings)
    del frames
    if given and initial is not None and not _needs_a_search(settings, given):
        # Nothing is left for a pilot to find.
        start = wiener_context(noise.problem, noise.problem.noise).image
        start = noise.problem.from_result(initial, start)
        intensity = noise.problem.observations.model.apply(start)
        found = _apply_choices(noise, given, intensity, _in_band_units(start, given))
        return (yield from _with_weight(found, found.context, settings, given))
    if settings.is_adaptive:
        found = yield from _adaptive(noise, settings, given)
    else:
        found = yield from _as_stated(noise, settings)
    if initial is None:
        return found
    start = found.problem.from_result(initial, found.context.image)
    return replace(found, context=replace(found.context, image=start))


def resume(frames: Frames, settings: Settings, snapshot: Snapshot) -> Estimates:
    """The estimates of the run that saved `snapshot`, from what it holds."""
    choices = None
    if "choices" in snapshot:
        counts = frames.blur.frames, frames.blur.bands
        choices = Choices.from_numbers(snapshot["choices"].tolist(), *counts)
    settings = _with_counts_recognised(frames, settings, choices)
    if "coded" in snapshot and settings.noise == "poisson":
        settings = replace(settings, gain=float(snapshot["coded"][1]))
    noise = _estimate_noise(frames, settings, choices)
    if np.shape(snapshot.get("left_out", ())) == frames.values.shape:
        noise = noise._replace(problem=noise.problem.without(snapshot["left_out"]))
    if "background" in snapshot:
        feasible = replace(noise.problem.feasible, background=snapshot["background"])
        noise = noise._replace(problem=replace(noise.problem, feasible=feasible))
    problem, weight = noise.problem, float(snapshot["weight"])
    if snapshot["image"].shape != (frames.blur.bands, *problem.observations.model.grid):
        raise foreign_snapshot()
    image = np.array(snapshot["image"], settings.precision)
    if choices is not None:
        return replace(_apply_choices(noise, choices, snapshot["light"], image), weight=weight)
    first = _first_context(problem, problem.noise)
    context = replace(first, image=image, noise=float(snapshot["noise"]))
    if context.is_coded:
        context, noise = (
            with_gradient(problem, context, float(snapshot["coded"][0])),
            noise._replace(model=_as_level(problem, context.noise)),
        )
    return Estimates(problem, context, noise.model, noise.counts, weight)


def _with_counts_recognised(frames: Frames, settings: Settings, given: Choices | None) -> Settings:
    """An automatic run that is told nothing of the noise takes photon counts to be Poisson."""
    is_open = settings.is_automatic and settings.noise == "gaussian"
    is_open &= settings.noise_sigma == "auto"
    is_counts = is_open and (given.level > 0 if given else are_photon_counts(frames))
    return replace(settings, noise="poisson") if is_counts else settings


def _with_background(noise: _Noise, frames: Frames, settings: Settings) -> _Noise:
    """`noise` with its problem above the background: as given, or in an automatic run estimated."""
    problem, level = noise.problem, frames.background
    if level is None and not isinstance(settings.background, str):
        level = np.array(settings.background)
    if level is None and settings.is_automatic and settings.band_means is None:
        level = estimate_background(problem, noise.model)
    return noise if level is None else noise._replace(problem=problem.with_background(level))


def _estimate_noise(frames: Frames, settings: Settings, given: Choices | None) -> _Noise:
    white = estimate_white_noise(frames, settings)
    if given:
        problem = normalised_problem(white, settings, given.frames, given.level)
        return _Noise(problem, given.noise.in_units_of(problem.units.data), False, white.counts)
    problem = normalised_problem(white, settings)
    if frames.blur.coding or not (settings.is_adaptive or settings.noise == "shot-read"):
        return _Noise(problem, first_noise_model(problem), white.is_estimated, white.counts)
    if white.is_estimated and is_all_shot_noise(problem):
        problem = normalised_problem(white, settings, [1.0] * len(frames.values))
    model = estimate_noise(problem, settings)
    if not settings.is_adaptive:
        intensity = smoothed_intensity(problem.observations.values, model)
        sigma = typical_noise(problem, model, intensity)
        problem = replace(weighted(problem, model, intensity, sigma), noise=sigma)
    return _Noise(problem, model, False, white.counts)


def _coded(frames: Frames, settings: Settings, given: Choices | None) -> Stage[Estimates]:
    """The whole stage for a coded imager, whose noise and initial image are found together."""
    white = estimate_white_noise(frames, settings)
    factors = given.frames if given else None
    plain = normalised_problem(white, replace(settings, noise="gaussian"), factors)
    units, model = plain.units, stated_noise(plain, settings)
    model = given.noise.in_units_of(units.data) if given else model
    steps = coded_estimate(plain, settings, model)
    context, model, outliers = yield from _shown(_STARTING, plain, steps)
    counts, plain = white.counts._replace(outliers=int(outliers.sum())), plain.without(outliers)
    intensity, scale = plain.observations.model.apply(context.image), 0.0
    problem = weighted(plain, model, intensity, context.noise)
    if settings.is_adaptive and len(context.image) == 1:
        admm, scales = yield from _shown(_STARTING, plain, continuation(problem, context))
        context, scale = replace(context, image=admm.image), float(scales[0])
    if settings.noise == "poisson":
        level = math.sqrt(model.pixel_variance(np.mean(plain.observations.values)))
        white = replace(white, sigma=np.full_like(white.sigma, level * units.data))
        problem = plain = normalised_problem(
            white, settings, factors, given.level if given else 0
        ).without(outliers)
        model, start = first_noise_model(plain), context.image
        context = with_gradient(plain, replace(coded_context(plain, level), image=start))
    found = Estimates(problem, context, model, counts)
    if settings.is_adaptive:
        choices = given or _choices(plain, context, model, scale, np.ones(len(context.image)))
        noise = _Noise(plain, model, False, counts)
        found = _apply_choices(noise, choices, intensity, context.image, context)
    found = yield from _with_weight(found, found.context, settings, given)
    if frames.initial_image is None:
        return found
    start = found.problem.from_result(frames.initial_image, found.context.image)
    return replace(found, context=replace(found.context, image=start))


def _first_context(problem: Problem, noise: float) -> PriorContext:
    return (wiener_context if problem.blur.coding is None else coded_context)(problem, noise)


def _as_level(problem: Problem, noise: float) -> NoiseModel:
    """The noise of the problem's own kind, at this typical level."""
    is_poisson = isinstance(problem.observations.likelihood, Poisson)
    return first_noise_model(problem) if is_poisson else NoiseModel(noise**2)


def _as_stated(noise: _Noise, settings: Settings) -> Stage[Estimates]:
    """Warm-start the prior by its pilot, under the white noise level."""
    problem, checks = noise.problem, noise.is_provisional
    first = wiener_context(problem, problem.noise)
    yield Intermediate(_STARTING, problem, first.image)
    pilot = settings.prior.pilot(first)
    context = yield from _shown(_STARTING, problem, warm_start(problem, first, pilot, checks))
    reference = context
    if _needs_a_search(settings, None):
        start, checks = replace(context, image=first.image), checks and pilot is None
        steps = warm_start(problem, start, Automatic(), checks, rough=True)
        reference = yield from _shown(_CHOOSING, problem, steps)
        context = replace(context, noise=reference.noise)
    found = Estimates(problem, context, noise.model, noise.counts)
    return (yield from _with_weight(found, reference, settings, None))


def _adaptive(noise: _Noise, settings: Settings, given: Choices | None) -> Stage[Estimates]:
    """Make the choices, or follow those `given`; then warm-start the prior."""
    prior, steps = settings.prior, _choose(noise, settings, given)
    found, wiener = yield from _shown(_STARTING, noise.problem, steps)
    problem, context, reference = found.problem, found.context, found.context
    assert found.choices is not None
    if _needs_a_search(settings, given):
        steps_to_reference = reference_image(problem, context, Automatic())
        reference = yield from _shown(_CHOOSING, problem, steps_to_reference)
    if prior.searchable:
        # A convex prior starts as it would under a stated weight, which then repeats its run.
        is_plain = problem.observations.is_unweighted and max(found.choices.bands) == 1
        context = replace(reference, image=wiener if is_plain else reference.image)
    elif isinstance(pilot := prior.pilot(context), Automatic) and context.gradient_scale:
        context = yield from _shown(_STARTING, problem, reference_image(problem, context, pilot))
    elif not isinstance(prior, Automatic | Smooth) and (
        context.gradient_scale or pilot != SpectralTV()
    ):
        # Otherwise the initial estimate was made by this very pilot.
        context = yield from _shown(_STARTING, problem, warm_start(problem, context, pilot))
    return (yield from _with_weight(replace(found, context=context), reference, settings, given))


def _choose(
    noise: _Noise, settings: Settings, given: Choices | None
) -> Generator[Step, None, tuple[Estimates, Array]]:
    """Make an initial estimate and read the choices from it. It returns the Wiener estimate too.

    If that finds model error, or shows the noise better, it is made once more with that noise.
    """
    plain, model, units, prior = noise.problem, noise.model, noise.problem.units, settings.prior
    checks, error = given is None and settings.noise_sigma == "auto", 0.0
    while True:
        intensity = smoothed_intensity(plain.observations.values, model)
        sigma = given.sigma / units.data if given else typical_noise(plain, model, intensity)
        problem = weighted(plain, model, intensity, sigma)
        first = replace(wiener_context(problem, sigma), has_shot_noise=bool(model.gain))
        if given:
            first = _with_statistics(first, given.decay, given.gradient_rms / units.image)
        elif len(intensity) < len(first.image):
            decay = first.statistics(is_underdetermined=True).decay
            first = _with_statistics(first, decay, first.statistics().gradient_rms)
        found = yield from initial_estimate(problem, first, prior, model if checks else None)
        before = model
        if found.model_error is not None:
            model = found.model_error.as_noise(len(intensity) / len(first.image))
            error = max(found.model_error.excess(), 1.0)
        elif checks and has_harmful_holes(plain):
            model = estimate_noise(plain, settings, found.predicted)
        if model == before:
            break
        checks = False

    bands, scale = np.ones(len(first.image)), 0.0
    if (scales := found.gradient_scales) is not None:
        scale = float(np.exp(np.log(scales).mean()))
        if prior.evens_bands:
            bands = (scales / scale) ** acceptance(scales.max() / scales.min(), UNEVEN_BANDS)
    choices = given or _choices(plain, first, model, scale, bands, error)
    start = _in_band_units(found.image, choices)
    return _apply_choices(noise, choices, found.predicted, start, first), first.image


def _choices(
    plain: Problem,
    context: PriorContext,
    model: NoiseModel,
    gradient_scale: float,
    bands: Array,
    error: float = 0.0,
) -> Choices:
    """What was found for the unweighted problem, in the user's units. The weight comes later."""
    units, likelihood, statistics = plain.units, plain.observations.likelihood, context.statistics()
    return Choices(
        weight=0.0,
        sigma=context.noise * units.data,
        level=likelihood.level * units.data if isinstance(likelihood, Poisson) else 0.0,
        gradient_rms=statistics.gradient_rms * units.image,
        decay=statistics.decay,
        gradient_scale=gradient_scale * units.image,
        error=error,
        prior=0.0,
        noise=model.in_units_of(1 / units.data),
        frames=tuple(units.frames.ravel().tolist()),
        bands=tuple(bands.tolist()),
    )


def _apply_choices(
    noise: _Noise,
    choices: Choices,
    intensity: Array,
    start: Array,
    first: PriorContext | None = None,
) -> Estimates:
    """Weight the data and scale the bands as `choices` say. `first` saves a Wiener estimate."""
    units = noise.problem.units
    model, sigma = choices.noise.in_units_of(units.data), choices.sigma / units.data
    problem = weighted(noise.problem, model, intensity, sigma)
    first = first or _first_context(problem, sigma)
    scale, rms = choices.gradient_scale / units.image, choices.gradient_rms / units.image
    # The RMS gradient of a scene with a few very bright sources says nothing of the rest.
    factor = min(1.0, MOST_GRADIENT_RMS * scale / rms) if scale else 1.0
    problem = problem.with_band_scales(np.array(choices.bands))
    context = replace(
        _with_statistics(first, choices.decay, rms * factor),
        image=start,
        gradient_scale=scale or None,
        has_shot_noise=bool(model.gain),
        gradient_rms=first.gradient_rms * factor,
        contrast=first.contrast * factor,
        sparsity=rms / scale if scale else 1.0,
        background=problem.feasible.background,
    )
    return Estimates(problem, context, model, noise.counts, np.nan, choices, intensity)


def _with_weight(
    found: Estimates, reference: PriorContext, settings: Settings, given: Choices | None
) -> Stage[Estimates]:
    """`found` with its weight: as stated, as `given`, searched for from `reference`, or guessed."""
    problem, prior, unit = found.problem, settings.prior, found.problem.units.weight
    if settings.weight != "auto":
        weight = settings.weight / unit
    elif given and given.prior == prior_checksum(prior):
        weight = given.weight / unit
    elif _needs_a_search(settings, given):
        search = search_weight(problem, prior, reference, settings.weight_rule)
        weight = yield from _shown(_CHOOSING, problem, search)
        if settings.weight_rule == "reference":
            weight = prior.weight_near_reference(weight, reference)
    else:
        weight = prior.guess_weight(reference)
    choices = found.choices and replace(
        found.choices, weight=weight * unit, prior=prior_checksum(prior)
    )
    return replace(found, weight=weight * settings.smoothing, choices=choices)


def _needs_a_search(settings: Settings, given: Choices | None) -> bool:
    is_given = given is not None and given.prior == prior_checksum(settings.prior)
    is_open = settings.weight == "auto" and not is_given
    return is_open and searches(settings.prior, settings.weight_rule)


def _with_statistics(context: PriorContext, decay: float, gradient_rms: float) -> PriorContext:
    return replace(context, statistics=lambda: SceneStatistics(decay, gradient_rms))


def _in_band_units(image: Array, choices: Choices) -> Array:
    return np.ascontiguousarray((image.T / np.array(choices.bands, image.dtype)).T)


def _shown(stage: str, problem: Problem, steps: Generator[Step, None, T]) -> Stage[T]:
    return map_yields(steps, lambda step: Intermediate(stage, problem, step))
