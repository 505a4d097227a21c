"""How a batch is run, as against how each image is reconstructed."""

from dataclasses import dataclass
from typing import Literal

from napari_convinv.memory import total_memory
from napari_convinv.options import Options, option
from napari_convinv.pipeline.plan import Chunking

# Python, the libraries and the blocks that are being read or written.
_OVERHEAD_BYTES = 0.6e9


@dataclass(frozen=True, eq=False, kw_only=True)
class BatchOptions(Options):
    """The options of `run_batch` and `sweep`."""

    format: Literal[
        "auto", "ome.tif", "ome.zarr", "tif", "h5", "nc", "fits", "hdr", "mat", "npz"
    ] = option("auto", "The results' format. Auto is OME-TIFF, or OME-Zarr for an image in tiles.")
    scheduler: str | None = option(
        None, "The address of a Dask scheduler. Unset, the work is done on this machine."
    )
    overwrite: bool = option(
        False, "Solve finished items again, and replace whatever has a result's name."
    )
    tile: int | Literal["auto"] = option(
        "auto",
        "The longest side of a tile, without its overlap. Auto uses tiles only for an image "
        "that does not fit in the memory allowed.",
        unit="px",
        minimum=16,
        advanced=True,
    )
    overlap: int | Literal["auto"] = option(
        "auto",
        "How far a tile reaches into its neighbours. Auto follows the width of the PSFs.",
        unit="px",
        minimum=2,
        advanced=True,
    )
    memory_gb: float | Literal["auto"] = option(
        "auto",
        "The memory that the batch, or each worker of a cluster, may use. Auto is half of this "
        "machine's, or of what its container or job is allowed.",
        label="Memory",
        unit="GB",
        minimum=0.7,
        advanced=True,
    )
    workers: int | Literal["auto"] = option(
        "auto",
        "The most items or tiles to solve at once on this machine. Auto is one a core.",
        minimum=1,
        advanced=True,
    )

    @property
    def chunking(self) -> Chunking:
        return Chunking(tile=self.tile, overlap=self.overlap, memory_bytes=self.solver_bytes)

    @property
    def solver_bytes(self) -> float:
        """The memory that all the runs in one process may hold together."""
        if self.memory_gb == "auto":
            return max(total_memory() / 2 - _OVERHEAD_BYTES, _OVERHEAD_BYTES / 6)
        return self.memory_gb * 1e9 - _OVERHEAD_BYTES
