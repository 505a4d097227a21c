"""The refusal of work that would not fit in memory."""

from napari_convinv.errors import ConvinvError


def require_memory(
    needed_bytes: float,
    what: str = "This job",
    cure: str = "crop or bin the images, use fewer bands, or solve in tiles (convinv batch)",
) -> None:
    """Refuse `what` unless that much memory is free now."""
    import psutil

    free = psutil.virtual_memory().available
    if needed_bytes > free:
        raise ConvinvError(
            f"{what} needs about {needed_bytes / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB "
            f"is free: {cure}."
        )
