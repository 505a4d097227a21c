"""What can be said before a run: its cost, and what looks wrong with its inputs."""

from collections.abc import Generator
from contextlib import suppress

import numpy as np

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.pipeline.plan import Chunking, plan_chunks
from napari_convinv.pipeline.reconstruction import Reconstruction
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.controls import duration
from napari_convinv.widgets.reconstruct.given import Given

Advice = tuple[str, tuple[Diagnostic, ...]]
"""A sentence on a run's time and memory, or on why it cannot run; and the diagnostics."""

_REHEARSED_BYTES = 600e6


def forecast(given: Given, settings: Settings) -> Generator[Advice, None, None]:
    """Yield the advice. While the user reads it, take a small job as far as its first image.

    That loads the kernels and transforms the PSFs, both of which the solver keeps for Run.
    """
    arguments = given.arguments(settings)
    try:
        inputs = resolve_inputs(*arguments)
    except ConvinvError as error:
        yield str(error), ()
        return
    problem = inputs.blurs[0], inputs.settings
    need = plan_chunks(inputs.axes, *problem, Chunking()).cost(*problem)
    megabytes = need.memory_bytes / 1e6
    memory = f"{megabytes / 1e3:.1f} GB" if megabytes >= 1e3 else f"{max(1, megabytes):.0f} MB"
    advice = f"Estimate: about {duration(need.seconds)} and {memory}.", inputs.diagnostics
    yield advice
    if need.memory_bytes < _REHEARSED_BYTES and isinstance(inputs.data, np.ndarray):
        # Run will refuse the same input, and say why.
        with suppress(ConvinvError):
            for state in Reconstruction(*arguments).states():
                if state.image is not None:
                    return
                yield advice
