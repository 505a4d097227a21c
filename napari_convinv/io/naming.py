"""Files whose axes the user names."""

import math
from dataclasses import replace

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, restacked, times


def with_letters(source: str, dataset: Dataset, axes: str) -> Dataset:
    """`dataset` with a letter of `axes` for each axis as stored, or for each longer than 1.

    A file that has the same letters knows their order best.
    """
    long = [i for i, length in enumerate(dataset.shape) if length > 1]
    own = {dataset.axes[i : i + 1] for i in long}
    if dataset.named and own == set(axes):
        return replace(dataset, stamp=dataset.stamp and {"axes": dataset.axes} | dataset.stamp)
    if dataset.unfold and (unfolded := dataset.unfold(dataset, axes)):
        return replace(unfolded, stamp={"axes": axes})
    if dataset.unfold and dataset.named and len(axes) == 3:
        dataset = restacked(dataset, (math.prod(dataset.shape[:-2]),))
    places = range(len(axes)) if len(axes) == len(dataset.shape) else long
    if len(places) != len(axes):
        raise ConvinvError(
            f"axes is {axes!r}, with {len(axes)} letters, and {source} is {times(dataset.shape)}: "
            f"give one letter for each of its {len(long)} axes."
        )
    letters = dict(zip(places, axes, strict=True))
    named = "".join(letters.get(i, "?") for i in range(len(dataset.shape)))
    stamp = dataset.stamp | {"axes": named} if len(places) == len(named) or dataset.stamp else {}
    return replace(dataset, axes=named, named=True, bands_last=False, stamp=stamp)
