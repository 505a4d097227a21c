"""Offline dictionary learning on random crops: K-SVD for patches, ADMM for filters."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_convinv.compiled import serial_blas
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.learning.atoms import gaussian_atoms, random_atoms
from napari_convinv.learning.codes import CodingParameters
from napari_convinv.learning.conv_coding import ConvolutionalCodes
from napari_convinv.learning.ksvd import ksvd
from napari_convinv.learning.sizes import HIGHPASS_HELP, AtomOptions, Shape, band_covariance
from napari_convinv.memory import require_memory
from napari_convinv.model.arrays import as_real
from napari_convinv.model.fourier import Fourier
from napari_convinv.options import describe, option

Iterates = Iterator[tuple[float, np.ndarray]]
_ITERATIONS = {"patch": 20, "convolutional": 150}
_CROP_SIDES = {False: 128, True: 64}
# Bands count as correlated above this correlation between the gradients of adjacent bands.
_CORRELATION_THRESHOLD = 0.7
_CODE_PENALTY = 4.0
_RELAXATION = 1.7

# Constant or empty crops are skipped, but at most this many are read for each one wanted.
_ATTEMPTS_PER_CROP = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Training(AtomOptions):
    """The settings of `learn_dictionary`."""

    kind: Literal["patch", "convolutional"] = option(
        "patch",
        "The kind of dictionary: patch atoms trained by K-SVD, or convolutional filters. Each has "
        "its own prior.",
    )
    iterations: int | Literal["auto"] = option(
        "auto",
        "The number of training iterations. Auto is 20 for patches and 150 for filters.",
        minimum=1,
    )
    crops: int = option(
        25,
        "The number of crops of the data to train on. Their number and size set the memory needed.",
        minimum=1,
        advanced=True,
    )
    crop_size: int | Literal["auto"] = option(
        "auto",
        "The width of each training crop. Auto is 128 in 2D and 64 in 3D.",
        unit="px",
        minimum=2,
        advanced=True,
    )
    patches: int = option(
        20_000,
        "Patches only: the number of training patches to draw from the crops.",
        minimum=1,
        advanced=True,
    )
    sparsity: int | Literal["auto"] = option(
        "auto",
        "Patches only: the number of non-zero coefficients for each patch. Auto is two thirds of "
        "the square root of the number of values in a patch.",
        minimum=1,
        advanced=True,
    )
    constant_atom: bool = option(
        True,
        "Patches only: keep the first atom constant (DC), to represent a patch's mean.",
        advanced=True,
    )
    threshold: float = option(
        1.0,
        "Filters only: the sparsity weight lambda, in units of the RMS difference between "
        "neighbouring pixels.",
        above=0,
        advanced=True,
    )
    tikhonov: float = option(
        0.0,
        "Filters only: the weight mu on the gradients of the coefficient maps.",
        label="Tikhonov weight",
        minimum=0,
        advanced=True,
    )
    highpass: float = option(5.0, HIGHPASS_HELP, label="High-pass", minimum=0, advanced=True)
    seed: int = option(
        0, "The random seed for the crops and the initial atoms.", minimum=0, advanced=True
    )

    @property
    def convolutional(self) -> bool:
        """Whether the atoms are filters."""
        return self.kind == "convolutional"

    @property
    def rounds(self) -> int:
        """The number of iterations, with "auto" resolved."""
        return _ITERATIONS[self.kind] if self.iterations == "auto" else self.iterations


@dataclass(frozen=True, eq=False)
class TrainingProgress:
    """The state of training after one iteration."""

    iteration: int = 0
    """Counted from 1; 0 while the data is read."""
    cost: float = np.nan
    """The objective, relative to its value with zero codes."""
    atoms: np.ndarray | None = None


Progress = TrainingProgress


def train(
    cubes: Any, settings: Training | None = None, **options: Any
) -> Iterator[TrainingProgress]:
    """The run of `learn_dictionary` as a generator. Bad settings and shapes are refused at once."""
    names = [spec.name for spec in describe(Training)]
    for name in options.keys() - set(names):
        raise ConvinvError(f"Training has no setting {name!r}: use one of {', '.join(names)}.")
    settings, arrays = replace(settings or Training(), **options), as_cubes(cubes)
    settings.atom_shape(settings.convolutional, common_shape(arrays), False)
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


def _train(cubes: list[Any], settings: Training) -> Iterator[TrainingProgress]:
    yield TrainingProgress()
    cube_shape = common_shape(cubes)
    convolutional, correlated = settings.convolutional, _correlated(cubes, settings)
    shape = settings.atom_shape(convolutional, cube_shape, correlated)
    side = _CROP_SIDES[shape[1] > 1] if settings.crop_size == "auto" else settings.crop_size
    sides = [
        min(size, max(side, 2 * part)) for size, part in zip(cube_shape[1:], shape[2:], strict=True)
    ]
    window = (cube_shape[0] if shape[1] > 1 else 1, *sides)
    voxels, size = settings.crops * math.prod(window), math.prod(shape[1:])
    if convolutional:
        require_memory(4 * (voxels * (3 * shape[0] + 6) + 4 * shape[0] * math.prod(window)))
    else:
        require_memory(4 * (5 * voxels + 3 * settings.patches * size + 4 * shape[0] ** 2))
    crops = yield from _sample_crops(cubes, window, settings)
    rounds = (_learn_filters if convolutional else _learn_patch_atoms)(crops, shape, settings)
    for iteration in range(1, settings.rounds + 1):
        with serial_blas():
            cost, atoms = next(rounds)
        yield TrainingProgress(iteration, cost, atoms.reshape(shape))


def _correlated(cubes: list[Any], settings: Training) -> bool:
    """Whether to train 3D atoms: as set, or from the correlation of adjacent bands' gradients."""
    bands, *sides = common_shape(cubes)
    if settings.correlated_bands != "auto" or bands == 1:
        return bool(settings.correlated_bands) and bands > 1
    window = (min(bands, 8), *(min(size, 64) for size in sides))
    crops = draw_crops(cubes, window, 8, settings.seed)
    covariance = sum(band_covariance(crop / np.abs(crop).max()) for _, crop in crops)
    std = np.sqrt(np.diag(covariance))
    return bool(np.diag(covariance, 1).sum() > _CORRELATION_THRESHOLD * std[1:] @ std[:-1])


def _sample_crops(
    cubes: list[Any], window: tuple[int, ...], settings: Training
) -> Generator[TrainingProgress, None, np.ndarray]:
    """Whitened crops ``(count, *window)``, with those of each cube scaled to unit RMS gradient."""
    groups: dict[int, list[np.ndarray]] = {}
    for index, crop in draw_crops(cubes, window, settings.crops, settings.seed):
        groups.setdefault(index, []).append(crop)
        yield TrainingProgress()
    scaled = []
    for group in groups.values():
        crops = np.array(group) / max(np.abs(crop).max() for crop in group)
        whitener = settings.whitener(np.sum([band_covariance(crop) for crop in crops], axis=0))
        if whitener is not None:
            crops = (whitener @ crops.reshape(*crops.shape[:2], -1)).reshape(crops.shape)
        squares = sum(np.trace(band_covariance(crop)) for crop in crops)
        scaled.append((crops / math.sqrt(squares / (2 * crops.size))).astype(np.float32))
    return np.concatenate(scaled)


def _learn_patch_atoms(crops: np.ndarray, shape: Shape, settings: Training) -> Iterates:
    """K-SVD on random patches. Yields the relative squared error and the atoms."""
    windows = sliding_window_view(crops, (1, *shape[1:]))
    positions, size = math.prod(windows.shape[:4]), math.prod(shape[1:])
    drawn = np.random.default_rng(settings.seed).choice(
        positions, min(settings.patches, positions), replace=False
    )
    patches = windows[np.unravel_index(drawn, windows.shape[:4])].reshape(-1, size)
    if settings.constant_atom:
        patches -= patches.mean(axis=1, keepdims=True)
    energy = float(np.square(patches).sum(dtype=float)) or 1.0
    atoms = np.resize(patches, (shape[0], size))
    atoms += 0.01 * math.sqrt(energy / patches.size) * random_atoms(atoms.shape, settings.seed)
    if settings.constant_atom:
        atoms -= atoms.mean(axis=1, keepdims=True)
        atoms[0] = 1
    sparsity = round(2 / 3 * size**0.5) if settings.sparsity == "auto" else settings.sparsity
    sparsity = min(sparsity, size, shape[0])
    for squares, learned in ksvd(patches, atoms, sparsity, int(settings.constant_atom)):
        yield squares / energy, learned


def _learn_filters(crops: np.ndarray, shape: Shape, settings: Training) -> Iterates:
    """Convolutional dictionary learning. Yields the relative cost and the filters."""
    image = crops.reshape(-1, *crops.shape[2:])
    fourier = Fourier((image.shape[1], image.shape[2]), image.dtype)
    # Noise under a Gaussian window, so that the filters grow from the centre of their support.
    atoms = gaussian_atoms(shape) * (1 + random_atoms(shape, settings.seed))
    plan = CodingParameters(
        settings.threshold, settings.threshold, _CODE_PENALTY, update_every=1, warmup_steps=5
    )
    arguments = (atoms, plan, settings.tikhonov, settings.highpass)
    codes = ConvolutionalCodes(fourier, len(image), crops.shape[1], *arguments)
    while True:
        cost = codes.update(image, None, _RELAXATION).cost
        yield cost / codes.zero_code_cost(), codes.atoms


def as_cubes(cubes: Any) -> list[Any]:
    """One image or cube, or several, as a list of 3D arrays. Lazy arrays stay lazy."""
    several = isinstance(cubes, list | tuple)
    arrays = [c.data if isinstance(c, Cube) else c for c in (cubes if several else [cubes])]
    if not arrays:
        raise ConvinvError("There is nothing to train on: choose at least one image or cube.")
    for index, array in enumerate(arrays):
        if not hasattr(array, "shape"):
            arrays[index] = array = as_real(array, "training data")
        if len(array.shape) not in (2, 3) or 0 in array.shape:
            raise ConvinvError(
                f"Training data of shape {tuple(array.shape)} is not an image (rows, cols) or a "
                "cube (bands, rows, cols): give those, several of them as a list."
            )
    return arrays


def common_shape(cubes: Sequence[Any]) -> tuple[int, ...]:
    """The largest ``(bands, rows, cols)`` that fits in every cube."""
    return tuple(np.min([_shape(cube) for cube in cubes], axis=0).tolist())


def draw_crops(
    cubes: Sequence[Any], shape: tuple[int, ...], count: int, seed: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Up to `count` distinct random crops that are not constant, each with the index of its cube.

    The cubes are sampled round-robin. Only the crops are read, so a cube may be of any size.
    Missing values are filled with their band's mean.
    """
    random = np.random.default_rng(seed)
    queues = [_corners(_shape(cube), shape, _ATTEMPTS_PER_CROP * count, random) for cube in cubes]
    schedule = sorted(
        (rank, int(place), index, corner)
        for place, index in enumerate(random.permutation(len(cubes)).tolist())
        for rank, corner in enumerate(queues[index])
    )
    found = 0
    for _, _, index, corner in schedule[: _ATTEMPTS_PER_CROP * count]:
        window = tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))
        part = cubes[index][window[-len(cubes[index].shape) :]]
        masked = np.ma.masked_invalid(as_real(part, "training data").astype(float).reshape(shape))
        crop = np.where(masked.mask, masked.mean((1, 2)).filled(0)[:, None, None], masked.data)
        if np.ptp(crop, axis=(1, 2)).max() > 1e-12 * np.abs(crop).max():
            found += 1
            yield index, crop
        if found == count:
            return
    if not found:
        raise ConvinvError("The training data is flat or all NaN: choose images with some detail.")


def _shape(cube: Any) -> tuple[int, ...]:
    return (1, *cube.shape)[-3:]


def _corners(
    cube_shape: tuple[int, ...], shape: tuple[int, ...], max_count: int, random: np.random.Generator
) -> list[list[int]]:
    """Corners of crops from a grid that covers the cube, in random order."""
    grid = [-(-size // part) for size, part in zip(cube_shape, shape, strict=True)]
    cells = random.choice(math.prod(grid), min(max_count, math.prod(grid)), replace=False)
    corners = np.transpose(np.unravel_index(cells, grid)) * shape
    return np.minimum(corners, np.subtract(cube_shape, shape)).tolist()
