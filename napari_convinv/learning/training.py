"""Offline training of either kind of dictionary, as a generator that can be watched or dropped."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_convinv.compiled import serial_blas
from napari_convinv.errors import ConvinvError
from napari_convinv.learning import starts
from napari_convinv.learning.codes import Plan
from napari_convinv.learning.conv_coding import ConvolutionalCodes
from napari_convinv.learning.crops import as_cubes, draw_crops, extent
from napari_convinv.learning.ksvd import ksvd
from napari_convinv.learning.sizes import HIGHPASS_HELP, AtomOptions, Shape, band_covariance
from napari_convinv.memory import require_memory
from napari_convinv.model.fourier import Fourier
from napari_convinv.options import describe, option

Rounds = Iterator[tuple[float, np.ndarray]]
_ITERATIONS = {"patch": 20, "convolutional": 150}
_CROP_SIDES = {False: 128, True: 64}
# Bands count as correlated when the edges of neighbours agree this well.
_ALIKE = 0.7
_CODE_PENALTY = 4.0
_RELAXATION = 1.7


@dataclass(frozen=True, eq=False, kw_only=True)
class Training(AtomOptions):
    """The settings of `learn_dictionary`."""

    kind: Literal["patch", "convolutional"] = option(
        "patch", "Patch atoms by K-SVD, or convolutional filters: one for each dictionary prior."
    )
    iterations: int | Literal["auto"] = option(
        "auto", "Auto: 20 for patches, 150 for filters.", minimum=1
    )
    crops: int = option(
        25,
        "How many crops of the data to train on. With their size, this bounds the memory.",
        minimum=1,
        advanced=True,
    )
    crop_size: int | Literal["auto"] = option(
        "auto", "A crop's side. Auto: 128 in 2D, 64 in 3D.", unit="px", minimum=2, advanced=True
    )
    patches: int = option(
        20_000, "Patches only: how many to draw from the crops.", minimum=1, advanced=True
    )
    sparsity: int | Literal["auto"] = option(
        "auto",
        "Patches only: the atoms that code one patch. Auto: two thirds of the root of its size.",
        minimum=1,
        advanced=True,
    )
    constant_atom: bool = option(
        True, "Patches only: keep the first atom flat, for a patch's mean.", advanced=True
    )
    threshold: float = option(
        1.0,
        "Filters only: lambda, in root mean square steps between neighbouring pixels.",
        above=0,
        advanced=True,
    )
    tikhonov: float = option(
        0.0, "Filters only: mu, the weight on the codes' gradients.", minimum=0, advanced=True
    )
    highpass: float = option(5.0, HIGHPASS_HELP, label="High-pass", minimum=0, advanced=True)
    seed: int = option(0, "Fixes the crops and the first atoms.", minimum=0, advanced=True)

    @property
    def convolutional(self) -> bool:
        """Whether the atoms are filters."""
        return self.kind == "convolutional"

    @property
    def rounds(self) -> int:
        """The number of iterations, with "auto" resolved."""
        return _ITERATIONS[self.kind] if self.iterations == "auto" else self.iterations


@dataclass(frozen=True, eq=False)
class Progress:
    """Training at one moment."""

    iteration: int = 0
    """Counted from 1; 0 while the data is read."""
    cost: float = np.nan
    """The objective, as a share of its value with no atoms."""
    atoms: np.ndarray | None = None


def train(cubes: Any, settings: Training | None = None, **options: Any) -> Iterator[Progress]:
    """The run of `learn_dictionary` as a generator. Bad settings and shapes are refused at once."""
    names = [spec.name for spec in describe(Training)]
    for name in options.keys() - set(names):
        raise ConvinvError(f"Training has no setting {name!r}: use one of {', '.join(names)}.")
    settings, arrays = replace(settings or Training(), **options), as_cubes(cubes)
    settings.atom_shape(settings.convolutional, extent(arrays), False)
    return _train(arrays, settings)


def learn_dictionary(cubes: Any, settings: Training | None = None, **options: Any) -> np.ndarray:
    """Train a dictionary on sharp images like those that you will reconstruct.

    Parameters
    ----------
    cubes
        One image or cube, or a list of them. They may differ in size and unit.
    settings, **options
        Any field of `Training`, by keyword, replaces that of `settings`.

    Returns
    -------
    ndarray
        Atoms ``(count, depth, rows, cols)``, for the setting `dictionary` of the prior of their
        `kind`. Keep `whitening` and `highpass` the same there: a file's never replace the prior's.

    Notes
    -----
    Patches are trained by K-SVD, with batch orthogonal matching pursuit and one power step an
    atom; filters by the prior's own code and filter steps. Only random crops are read, so memory
    does not depend on the data's size. Flat crops are passed over, and NaN takes its band's mean.
    `napari_convinv.learning.training.train` is the same run as a generator.

    Examples
    --------
    >>> learn_dictionary(np.eye(20), atom_size=3, iterations=2).shape
    (9, 1, 3, 3)
    """
    atoms = None
    for progress in train(cubes, settings, **options):
        atoms = progress.atoms
    assert atoms is not None
    return atoms


def _train(cubes: list[Any], settings: Training) -> Iterator[Progress]:
    yield Progress()
    whole = extent(cubes)
    convolutional, correlated = settings.convolutional, _correlated(cubes, settings)
    shape = settings.atom_shape(convolutional, whole, correlated)
    side = _CROP_SIDES[shape[1] > 1] if settings.crop_size == "auto" else settings.crop_size
    sides = [
        min(size, max(side, 2 * part)) for size, part in zip(whole[1:], shape[2:], strict=True)
    ]
    window = (whole[0] if shape[1] > 1 else 1, *sides)
    voxels, size = settings.crops * math.prod(window), math.prod(shape[1:])
    if convolutional:
        require_memory(4 * (voxels * (3 * shape[0] + 6) + 4 * shape[0] * math.prod(window)))
    else:
        require_memory(4 * (5 * voxels + 3 * settings.patches * size + 4 * shape[0] ** 2))
    crops = yield from _sample(cubes, window, settings)
    rounds = (_filters if convolutional else _patches)(crops, shape, settings)
    for iteration in range(1, settings.rounds + 1):
        with serial_blas():
            cost, atoms = next(rounds)
        yield Progress(iteration, cost, atoms.reshape(shape))


def _correlated(cubes: list[Any], settings: Training) -> bool:
    bands, *sides = extent(cubes)
    if settings.correlated_bands != "auto" or bands == 1:
        return bool(settings.correlated_bands) and bands > 1
    window = (min(bands, 8), *(min(size, 64) for size in sides))
    crops = draw_crops(cubes, window, 8, settings.seed)
    covariance = sum(band_covariance(crop / np.abs(crop).max()) for _, crop in crops)
    spreads = np.sqrt(np.diag(covariance))
    return bool(np.diag(covariance, 1).sum() > _ALIKE * spreads[1:] @ spreads[:-1])


def _sample(
    cubes: list[Any], window: tuple[int, ...], settings: Training
) -> Generator[Progress, None, np.ndarray]:
    """Whitened crops, with each cube's scaled to a root mean square step of 1."""
    groups: dict[int, list[np.ndarray]] = {}
    for index, crop in draw_crops(cubes, window, settings.crops, settings.seed):
        groups.setdefault(index, []).append(crop)
        yield Progress()
    scaled = []
    for group in groups.values():
        crops = np.array(group) / max(np.abs(crop).max() for crop in group)
        whitener = settings.whitener(np.sum([band_covariance(crop) for crop in crops], axis=0))
        if whitener is not None:
            crops = (whitener @ crops.reshape(*crops.shape[:2], -1)).reshape(crops.shape)
        squares = sum(np.trace(band_covariance(crop)) for crop in crops)
        scaled.append((crops / math.sqrt(squares / (2 * crops.size))).astype(np.float32))
    return np.concatenate(scaled)


def _patches(crops: np.ndarray, shape: Shape, settings: Training) -> Rounds:
    windows = sliding_window_view(crops, (1, *shape[1:]))
    places, size = math.prod(windows.shape[:4]), math.prod(shape[1:])
    drawn = np.random.default_rng(settings.seed).choice(
        places, min(settings.patches, places), replace=False
    )
    patches = windows[np.unravel_index(drawn, windows.shape[:4])].reshape(-1, size)
    if settings.constant_atom:
        patches -= patches.mean(axis=1, keepdims=True)
    energy = float(np.square(patches).sum(dtype=float)) or 1.0
    atoms = np.resize(patches, (shape[0], size))
    atoms += 0.01 * math.sqrt(energy / patches.size) * starts.noise(atoms.shape, settings.seed)
    if settings.constant_atom:
        atoms -= atoms.mean(axis=1, keepdims=True)
        atoms[0] = 1
    sparsity = round(2 / 3 * size**0.5) if settings.sparsity == "auto" else settings.sparsity
    sparsity = min(sparsity, size, shape[0])
    for squares, learned in ksvd(patches, atoms, sparsity, int(settings.constant_atom)):
        yield squares / energy, learned


def _filters(crops: np.ndarray, shape: Shape, settings: Training) -> Rounds:
    image = crops.reshape(-1, *crops.shape[2:])
    fourier = Fourier((image.shape[1], image.shape[2]), image.dtype)
    # Noise under a blob, so that atoms grow from the middle of their support and are not cut off.
    atoms = starts.blobs(shape) * (1 + starts.noise(shape, settings.seed))
    plan = Plan(settings.threshold, settings.threshold, _CODE_PENALTY, update_every=1, head_start=5)
    arguments = (atoms, plan, settings.tikhonov, settings.highpass)
    codes = ConvolutionalCodes(fourier, len(image), crops.shape[1], *arguments)
    while True:
        cost = codes.update(image, None, _RELAXATION).cost
        yield cost / codes.cost_of_nothing(), codes.atoms
