"""Many reconstructions, or one very large one, on Dask; and checkpoints of a single run."""

from napari_convinv.batch.checkpoint import Checkpoint
from napari_convinv.batch.files import run_batch
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.sweeps import sweep, vary
from napari_convinv.batch.tasks import Progress

__all__ = ["BatchOptions", "Checkpoint", "Progress", "run_batch", "sweep", "vary"]
