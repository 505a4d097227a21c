"""One image under several settings."""

import itertools
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

from napari_convinv.batch.items import as_measurements, psf_cube
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.pools import open_pool
from napari_convinv.batch.tasks import BatchInputs, Context, Failure, Progress
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real, as_stack
from napari_convinv.model.axes import values_of
from napari_convinv.model.axis_inference import recorded_axes
from napari_convinv.pipeline.inputs import resolve_settings
from napari_convinv.pipeline.results import Result
from napari_convinv.solver.settings import Settings, make_settings


def vary(settings: Settings | None = None, **values: Iterable[Any]) -> dict[str, Settings]:
    """`settings` with every combination of the values listed, by label.

    Parameters
    ----------
    settings
        What all the combinations share.
    **values
        A list for each setting to vary.

    Returns
    -------
    dict

    Examples
    --------
    >>> list(vary(prior=["tv"], smoothing=[0.5, 2]))
    ['prior=tv smoothing=0.5', 'prior=tv smoothing=2']
    """
    lists = {
        name: list(each) if isinstance(each, Iterable) and not isinstance(each, str) else [each]
        for name, each in values.items()
    }
    variants: dict[str, Settings] = {}
    for combination in itertools.product(*lists.values()):
        changes = dict(zip(lists, combination, strict=True))
        label = " ".join(f"{name}={_shown(value)}" for name, value in changes.items())
        variant = make_settings(settings, **changes)
        if variants.get(label, variant) != variant:
            label += f" ({len(variants) + 1})"
        variants[label] = variant
    return checked(variants)


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(getattr(value, "name", value))[:40]


def checked(variants: Mapping[str, Settings]) -> dict[str, Settings]:
    """`variants`, refused if there are none or if one is not a `Settings`."""
    if not variants:
        raise ConvinvError("There is nothing to sweep: list at least one value of each setting.")
    return {str(label): make_settings(settings) for label, settings in variants.items()}


def sweep(
    measurements: Any,
    psf: Any,
    variants: Mapping[str, Settings],
    options: BatchOptions | None = None,
) -> Generator[Progress, None, None]:
    """Reconstruct under each of `variants`, in memory. Closing the generator stops the work.

    Parameters
    ----------
    measurements, psf
        As for `reconstruct`.
    variants
        Settings by label, as from `vary`.
    options
        Where to run, and how many at once.

    Yields
    ------
    Progress
        The event that ends a variant has its label as `name`, and its `result`.

    Examples
    --------
    >>> variants = vary(make_settings(prior="tv", max_iterations=2), weight=[0.1, 0.2])
    >>> events = sweep(np.eye(16), np.ones((3, 3)) / 9, variants)
    >>> sorted(event.name for event in events if event.status == "done")
    ['weight=0.1', 'weight=0.2']
    """
    options, variants = options or BatchOptions(), checked(variants)
    axes = next(iter(variants.values())).axes or recorded_axes(measurements, psf)
    stack = (as_real if axes else as_stack)(values_of(measurements, axes), "measurement stack")
    is_array = not isinstance(measurements, Cube)
    given = as_measurements(stack if is_array else measurements, axes)
    shared = BatchInputs(psf_cube(psf, axes), variants, options.solver_bytes, None, given, is_array)
    labels, done, inputs = list(variants), 0, {"measurements": stack, "psf": as_real(psf, "PSF")}
    yield Progress("Starting", done, len(labels))
    with (
        closing(open_pool(shared, options)) as pool,
        closing(pool.map(_solve_variant, [(label,) for label in labels])) as stream,
    ):
        for outcomes in stream:
            if not outcomes:
                yield Progress(pool.stage("Solving"), done, len(labels))
            for index, outcome in outcomes.items():
                done += 1
                event = Progress("Solving", done, len(labels), labels[index], "done")
                if isinstance(outcome, Failure):
                    yield replace(event, status="failed", message=outcome.message)
                else:
                    settings = resolve_settings(measurements, psf, variants[event.name])
                    result = replace(outcome, settings=settings, _inputs=inputs)
                    yield replace(event, result=result, diagnostics=result.diagnostics)


def _solve_variant(context: Context, label: str) -> Result:
    shared = context.shared
    assert shared.measurements is not None
    result = context.solve(*shared.arguments(shared.measurements, label))
    # The caller has the inputs, so they need not travel back.
    return replace(result, settings=Settings(), _inputs={})
