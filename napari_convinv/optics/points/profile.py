"""The points' common radial profile, fitted together with the background.

In a crowded field or a widefield stack, no pixel shows the background alone: the wings and the
defocused light of many points overlap. So the whole image is modelled, as in PSF photometry, by

    light(z, y, x) = b(y, x) + sum_i a_i P(z - z_i, |(y, x) - (y_i, x_i)|),

with `b` bilinear on a coarse mesh, and `P` linear between knots in depth and radius. `P` and `b`
alternate with the amplitudes `a`, by iteratively reweighted least squares with Cauchy weights.
"""

from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu
from scipy.spatial import KDTree

from napari_convinv.optics.points.field import Field, block_medians, box_around, mesh_basis
from napari_convinv.optics.points.wings import excess_noise, without_pedestal

MISMATCH = 0.1
"""However bright, two points differ by about this fraction, through aliasing and aberration."""
# The profile reaches at least this many widths sideways, and in a stack as far as the steepest
# cone of light: at NA 1.4 in oil, 6 lateral widths for each axial width of defocus.
_REACH_WIDTHS, _CONE_SLOPE = 32, 6
# Knots are a quarter of a width apart in the core, and 8% of the radius apart far from it.
_KNOTS, _CORE_WIDTHS = 12, 3
# The model is rendered from a table with this many radii to a pixel.
_LOOKUP_STEPS = 32
# The Cauchy loss has 95% efficiency on Gaussian noise at this many standard deviations.
_CAUCHY_SIGMAS = 2.385
_REWEIGHTINGS, _CG_STEPS, _SMOOTHING = 2, 40, 0.02
# These only bound the time and the memory.
_MOST_SOURCES, _MOST_PIXELS, _MOST_VOXELS, _MOST_TERMS = 1000, 60_000, 1_000_000, 40_000_000


def cauchy_weights(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The weights of reweighted least squares for the Cauchy loss."""
    return 1 / (1 + residual**2 / (_CAUCHY_SIGMAS**2 * variance))


class ProfileFit:
    """The model of a `field`, in which the points at `centres` come first among the sources.

    Its arrays are ``(planes, rows, cols)``, with one plane for a 2D image.
    """

    def __init__(self, field: Field, centres: np.ndarray) -> None:
        self.field, self.count = field, len(centres)
        gaps = np.linalg.norm((field.peaks[:_MOST_SOURCES, None] - centres) / field.width, axis=2)
        others = [field.centre(peak) for peak in field.peaks[:_MOST_SOURCES][gaps.min(1) > 1]]
        sources, flat = np.array([*centres, *others]), 3 - field.raw.ndim
        self.amplitudes = np.array([max(field.height(at), field.threshold) for at in sources])
        self.sources = np.pad(sources, ((0, 0), (flat, 0)))
        self.width = np.pad(field.width, (flat, 0), constant_values=1)
        self.light = (field.light + field.background).reshape(-1, *field.raw.shape[-2:])
        """The image less its background."""
        self.known = field.known.reshape(self.light.shape)
        depths = self.sources[:, 0]
        self.depth = int(np.ceil(max(depths.max(), len(self.light) - 1 - depths.min())))
        widths = max(_REACH_WIDTHS, _CONE_SLOPE * self.depth / self.width[0])
        affordable = np.sqrt(_MOST_VOXELS / (len(sources) * len(self.light)))
        # The last knot is held at zero, and the pixels past it fix the background's level.
        places = centres[:, -2:]
        corner = np.hypot(*np.maximum(places, np.array(field.raw.shape[-2:]) - places).T).max()
        reach = min(max(widths * self.width[1:].max(), affordable), 0.95 * corner)
        self._core = min(_CORE_WIDTHS * self.width[1:].min(), reach)
        knots = np.arange(int(_KNOTS * np.arcsinh(reach / self._core)) + 1)
        self.radii = self._core * np.sinh(knots / _KNOTS)
        fine = np.arange(self.radii[-1] * _LOOKUP_STEPS + 2) / _LOOKUP_STEPS
        self._lookup = self._rings(fine).T
        self.profile = np.zeros((2 * self.depth + 1, len(knots)), np.float32)
        """``P``, from `depth` planes before the focus, at `radii`."""
        self.precision = np.zeros_like(self.profile)
        """The inverse variance of `profile`, were its values independent."""
        self.areas = np.gradient(self.radii) * np.maximum(self.radii, self.radii[1] / 6)
        """Of the ring about each radius, over 2 pi."""
        self.noise = field.noise
        self._fit()
        self._remove_pedestal()

    def values(self, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """``P`` at offsets from a point, as ``(depths, *radii.shape)``."""
        table = _hats(depths + self.depth, len(self.profile)) @ self.profile @ self._lookup
        return table.take((radii * _LOOKUP_STEPS + 0.5).astype(int), 1, mode="clip")

    def image_of(self, index: int, box: tuple[slice, ...], stretch: float = 1) -> np.ndarray:
        """The modelled light of one source, in a part of the image, widened by `stretch`."""
        z, y, x = (
            np.arange(side.start, side.stop) - at
            for side, at in zip(box, self.sources[index], strict=True)
        )
        radii = np.sqrt(y[:, None] ** 2 + x**2) / stretch
        return np.float32(self.amplitudes[index]) * self.values(z, radii)

    def box(self, index: int, reach: Any) -> tuple[slice, ...]:
        """The part of the image within `reach` of a source."""
        return box_around(self.sources[index], reach, self.light.shape)

    def smoothed(self, image: np.ndarray) -> np.ndarray:
        """`image` through the filter that the points were detected with."""
        return ndimage.gaussian_filter(image, (0, *self.field.sigma)[-3:])

    def _fit(self) -> None:
        # The first weights take the smoothed image for the model.
        self.model = np.maximum(self.field.smooth, 0).reshape(self.light.shape)
        """The light of all the sources."""
        self.model_error = MISMATCH * self.model
        """Its uncertainty. A source not chosen may be a clump or a galaxy, twice as wide."""
        weights = self.known / (self.noise**2 + self.model_error**2)
        for box in (self.box(i, self.width) for i in range(self.count, len(self.sources))):
            weights[box] *= MISMATCH**2
        columns = self._columns()
        self._fit_profile(weights, columns)
        self._render()
        for _ in range(_REWEIGHTINGS):
            self._fit_amplitudes()
            residual = np.where(self.known, self.light - self.model, 0)
            self.noise = min(self.field.noise_of(residual[self.known]), self.field.noise)
            # Speckles and aberrations depart from the profile by as much as its value.
            variance = (self.noise * self.field.noise_gain) ** 2 + self.model**2
            weights = cauchy_weights(self.smoothed(residual), variance) * self.known
            self._fit_profile(weights / (self.noise**2 + self.model_error**2), columns)
            self._render()

    def _columns(self) -> np.ndarray:
        """The pixels to fit: all, or in a large image a sample that is densest near the points."""
        planes, *frame = self.light.shape
        overlap = len(self.sources) * min(np.pi * self.radii[-1] ** 2 / np.prod(frame), 1)
        budget = min(_MOST_PIXELS, min(_MOST_VOXELS, _MOST_TERMS / overlap) / planes)
        clear = np.ones(frame, bool)
        clear[tuple(np.rint(self.sources[: self.count, 1:]).astype(int).T)] = False
        distances = ndimage.distance_transform_edt(clear).ravel() + self._core
        draws = np.random.default_rng(0).random(distances.size) * distances
        return np.sort(np.argsort(draws)[: max(int(budget), 1)])

    def _rings(self, radii: np.ndarray) -> sparse.csr_array:
        return _hats(_KNOTS * np.arcsinh(radii / self._core), len(self.radii))

    def _design(self, columns: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The model's two factors: pixels by (source, radius), and (source, plane) by depth."""
        pixels = np.column_stack(np.unravel_index(columns, self.light.shape[1:]))
        pairs = KDTree(pixels).sparse_distance_matrix(
            KDTree(self.sources[:, 1:]), self.radii[-1], output_type="ndarray"
        )
        hats = self._rings(pairs["v"]).tocoo()
        pixel, source = pairs["i"][hats.row], pairs["j"][hats.row]
        rings = sparse.csr_array(
            (hats.data * self.amplitudes[source], (pixel, source * len(self.radii) + hats.col)),
            (len(pixels), len(self.sources) * len(self.radii)),
            np.float32,
        )
        depths = np.arange(len(self.light)) - self.sources[:, :1] + self.depth
        return rings, _hats(depths.ravel(), len(self.profile))

    def _fit_profile(self, weights: np.ndarray, columns: np.ndarray) -> None:
        """Update ``P`` by conjugate gradients, with ``b`` eliminated by variable projection."""
        (planes, *frame), shape = self.light.shape, self.profile.shape
        light, weights = (each.reshape(planes, -1).T[columns] for each in (self.light, weights))
        weights = weights.astype(np.float32)
        rings, depths = self._design(columns)
        # A mesh with more cells than there are points could mimic their halos.
        block = max(self.field.block, np.sqrt(np.prod(frame) / self.count))
        down, across = (mesh_basis(size, block) for size in frame)
        row, col = np.unravel_index(columns, frame)
        down_at, across_at = sparse.csr_array(down)[row], sparse.csr_array(across)[col]
        mesh = sparse.kron(down_at, np.ones((1, across.shape[1])), "csr").multiply(
            sparse.kron(np.ones((1, down.shape[1])), across_at, "csr")
        )
        gram = mesh.T @ mesh.multiply(weights.sum(1, float)[:, None])
        ridge = 1e-9 * gram.diagonal().max() * sparse.eye_array(gram.shape[0])
        solve = splu(sparse.csc_array(gram + ridge)).solve

        def forward(profile: np.ndarray) -> np.ndarray:
            each = (depths @ profile.reshape(shape).astype(np.float32)).reshape(
                -1, planes, shape[1]
            )
            return rings @ each.swapaxes(1, 2).reshape(-1, planes)

        def adjoint(image: np.ndarray, rings: Any = rings, depths: Any = depths) -> np.ndarray:
            each = (rings.T @ image).reshape(-1, shape[1], planes)
            return (depths.T @ each.swapaxes(1, 2).reshape(-1, shape[1])).ravel().astype(float)

        def background(image: np.ndarray) -> np.ndarray:
            return solve(mesh.T @ np.sum(weights * image, 1, float))

        def gradient(image: np.ndarray) -> np.ndarray:
            level = (mesh @ background(image)).astype(np.float32)
            return adjoint(weights * (image - level[:, None]))

        diagonal = adjoint(weights, rings.power(2), depths.power(2))
        self.precision = diagonal.reshape(shape)
        self.precision[:, -1] = 0
        penalty = _roughness(self.precision)
        scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal + penalty.diagonal(), 1))
        normal = LinearOperator(
            (scale.size,) * 2,
            lambda x: scale * (gradient(forward(scale * x)) + penalty @ (scale * x)),
            dtype=float,
        )
        rhs = scale * (gradient(light - forward(self.profile)) - penalty @ self.profile.ravel())
        self.profile += (scale * cg(normal, rhs, maxiter=_CG_STEPS)[0]).reshape(shape)
        levels = background(light - forward(self.profile)).reshape(down.shape[1], -1)
        self.light -= (down @ levels @ across.T).astype(np.float32)

    def _remove_pedestal(self) -> None:
        """Move to the background whatever of ``P`` does not fall with radius."""
        residual = self.light - self.model
        # Near a point, the residual is its own asymmetry, and says little of the sky.
        scores = residual * self.known / np.hypot(self.noise, self.model_error)
        excess = excess_noise(scores, self.radii)
        precision, core_area = self.precision / excess**2, self.width[1:].prod()
        self.profile = without_pedestal(self.profile, precision, self.radii, core_area)
        self._render()
        # With the wings settled, a finer mesh can take what is left of the background.
        residual -= block_medians(np.where(self.known, residual, np.nan), self.field.block)
        self.light = residual + self.model

    def _render(self) -> None:
        self.model, self.model_error = np.zeros_like(self.light), np.zeros_like(self.light)
        for index in range(len(self.sources)):
            box = self.box(index, [len(self.light), self.radii[-1], self.radii[-1]])
            image = self.image_of(index, box)
            self.model[box] += image
            error = MISMATCH * image if index < self.count else self.image_of(index, box, 2)
            self.model_error[box] += error**2
        np.sqrt(self.model_error, out=self.model_error)

    def _fit_amplitudes(self) -> None:
        """One Gauss-Seidel sweep over the cores. `model` is updated only there."""
        for index in range(len(self.sources)):
            box = self.box(index, 2 * self.width)
            image, model = self.image_of(index, box), self.model[box]
            weighted = image * self.known[box] / (self.noise**2 + (MISMATCH * model) ** 2)
            change = np.sum(weighted * (self.light[box] - model)) / (np.sum(weighted * image) + 1)
            change = max(change, -0.9)
            self.amplitudes[index] *= 1 + change
            model += change * image


def _roughness(precision: np.ndarray) -> sparse.csr_array:
    """A Tikhonov penalty on second differences, as a fraction of the local `precision`.

    It settles the alternations from knot to knot, which points between the pixels cannot show.
    """
    index, penalty = np.arange(precision.size).reshape(precision.shape), []
    for lines in (index, index.T):
        triples = np.array([lines[:-2], lines[1:-1], lines[2:]]).reshape(3, -1)
        first, middle, last = (_hats(each, precision.size) for each in triples)
        weights = sparse.diags_array(_SMOOTHING * precision.ravel()[triples].min(0))
        penalty.append((first - 2 * middle + last).T @ weights @ (first - 2 * middle + last))
    return penalty[0] + penalty[1]


def _hats(places: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix of linear interpolation from `size` knots to `places`; zero beyond the knots."""
    inside = (places >= 0) & (places <= size - 1)
    below, fraction = np.divmod(places[inside], 1)
    weights = np.column_stack([1 - fraction, fraction]).astype(np.float32).ravel()
    knots = np.minimum(
        below.astype(np.int32)[:, None] + np.arange(2, dtype=np.int32), size - 1
    ).ravel()
    starts = np.r_[0, 2 * np.cumsum(inside)].astype(np.int32)
    return sparse.csr_array((weights, knots, starts), (len(places), size))
