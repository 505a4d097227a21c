"""Draw the manual's pictures into docs/images, from synthetic scenes.

    python scripts/draw_pictures.py [NAME ...]

A guide's picture shows what its own Python gives on the practice files.
"""

import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from practice import write_files
from scipy import ndimage

import napari_convinv as ci
from napari_convinv import analysis, optics
from napari_convinv.samples import make_sample

DOCS = Path(__file__).parents[1] / "docs"


def save(figure, name):
    path = DOCS / "images" / f"{name}.png"
    figure.savefig(path, dpi=100)
    picture = Image.open(path).convert("RGB")
    is_grey = not np.ptp(np.asarray(picture), axis=2).any()
    (picture.convert("L") if is_grey else picture).save(path, optimize=True)


def side_by_side(name, panels, inches=2.8, limits=None):
    """Panels by their titles. Grey ones share the last one's contrast."""
    last = [*panels.values()][-1]
    low, high = limits or np.percentile(last, (0.2, 99.8))
    width, height = inches * len(panels), inches * last.shape[0] / last.shape[1] + 0.3
    figure = Figure((width, height), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image, "gray", vmin=low, vmax=high)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    save(figure, name)


def follow(guide):
    """The names that the guide's Python leaves."""
    text = (DOCS / "guides" / f"{guide}.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names := {})
    return names


def sieve():
    left = follow("sieve-design")
    truth, image, nm = left["scene"].data, left["result"].image, left["scene"].wavelengths_nm
    measured = ci.simulate(truth, left["psf"], snr_db=30)
    panels = {"Truth": truth, "The frames, taken as bands": measured, "Reconstructed": image}
    side_by_side("sieve", {key: analysis.colour_view(cube, nm) for key, cube in panels.items()})


def microscope():
    left = follow("microscope")

    def sections(volume):
        planes, rows = volume.shape[1:3]
        side = ndimage.zoom(volume[:, :, rows // 2], (1, 2.2, 1), order=1)
        both = np.hstack([volume[:, planes // 2], np.full_like(side[:, :3], np.inf), side])
        blue, green = both / np.percentile(volume, 99.9, axis=(1, 2, 3))[:, None, None]
        return np.dstack([blue, green, blue]).clip(0, 1)

    before, after = sections(left["stack"].data), sections(left["result"].image)
    side_by_side("microscope", {"Measured": before, "Reconstructed": after}, 2.6)


def telescope():
    left = follow("telescope")
    panels = {"Measured": left["sky"].data, "Reconstructed": left["result"].image}
    stretched = {key: np.arcsinh((np.squeeze(sky) - 100) / 100) for key, sky in panels.items()}
    side_by_side("telescope", stretched, 3.4, (-0.2, 5))


def moving_frames():
    left = follow("moving-frames")
    unaligned = ci.reconstruct(left["frames"], left["psf"], calibrate=False).image
    panels = {"Not calibrated": unaligned[8], "Calibrated": left["result"].image[8]}
    side_by_side("moving-frames", panels)


def fit_psf():
    left = follow("fit-psf")
    kernels = np.vstack([np.hstack(row) for row in left["fit"].psf.reshape(2, 3, 15, 15)])
    image = left["result"].image[0]
    kernels = np.sqrt(kernels / kernels.max()) * image.max()
    panels = {"One frame": left["burst"].data[0], "Fitted kernels": kernels, "Deconvolved": image}
    side_by_side("fit-psf", panels)


def batch():
    follow("batch")
    paths = {"Measured": "nights/night1.fits", "Reconstructed": "results/night1.ome.tif"}
    cubes = {title: ci.read_cube(path).data for title, path in paths.items()}
    side_by_side("batch", {t: analysis.false_colour(cube, None) for t, cube in cubes.items()})


def symptoms():
    def spot(width):
        return ndimage.gaussian_filter(np.pad([[1.0]], 10), width)

    def draw(name, y, psf, wrong, right, view=lambda image: image[0]):
        results = [ci.reconstruct(y, **{"psf": psf} | options) for options in (wrong, right)]
        print(name, *(f"\n  {result.verdict} {result.warnings}" for result in results))
        panels = dict(zip(("Fault", "Cured"), (view(r.image) for r in results), strict=True))
        side_by_side(f"wrong-{name}", panels, 2.2)

    def middle_plane(image):
        plane = image[len(image) // 2]
        return np.dstack(3 * [(plane - plane.min()) / np.ptp(plane)]).clip(0, 1)

    scene, psf = np.sqrt(ci.read_cube("scene.ome.tif").data[4:5]), spot(1.8)
    middle = np.s_[:, 32:160, 32:160]
    y = ci.simulate(scene, psf, snr_db=32)[middle]
    draw("grain", y, psf, {"smoothing": 1 / 200}, {})
    draw("waxy", y, psf, {"smoothing": 100}, {})
    draw("halos", y, psf, {"psf": spot(2.5)}, {})
    draw("ripples", y, psf, {"boundary": "periodic"}, {})
    draw("corner", y, np.fft.ifftshift(psf), {}, {"psf_recentre": True})
    hot = np.random.default_rng(0).random(y.shape) > 0.999
    draw("specks", y + 4 * hot, psf, {"remove_spikes": False}, {"remove_spikes": True})
    psfs, moved = np.array([psf, psf]), ci.Calibration([(3, -3), (-3, 3)])
    frames = ci.simulate(scene, psfs[:, None], snr_db=32, calibration=moved)[middle]
    draw("doubled", frames, psfs, {"calibrate": False}, {})

    solar = make_sample("solar", 96)
    lines, periodic = (
        solar.truth.data + np.reshape([0.25, 0.1, 0], (3, 1, 1)),
        {"boundary": "periodic"},
    )
    y = ci.simulate(lines, solar.psf, snr_db=35, **periodic)
    means = periodic | {"band_means": lines.mean((1, 2))}
    draw("means", y, solar.psf, periodic, means, lambda image: np.dstack(image).clip(0, 1))

    cells = make_sample("cells", 96)
    stack, psf = cells.measurements.data[1, 6:19], cells.psf.data[1]
    draw("merged", stack, psf, {}, {"axes": "zyx"}, middle_plane)


def light_path():
    """Scene, sieve, planes, frames, bands: three wavelengths through the visible design."""
    nm, colours = (510, 580, 660), ("#12a35a", "#d99a00", "#d8342c")
    design = optics.Design(wavelengths_nm=nm, rows=160, cols=160)
    rows, cols = np.indices((160, 160)) - 80
    ring = abs(np.hypot(rows + 18, cols + 18) - 30) < 5
    cross = (np.minimum(abs(rows - 25), abs(cols)) < 5) & (np.hypot(rows - 25, cols) < 34)
    square = abs(np.maximum(abs(rows + 12), abs(cols - 28)) - 22) < 4
    scene, psf = np.array([ring, cross, square], float), design.bank().data
    frames = ci.simulate(scene, psf, snr_db=35)
    bands = ci.reconstruct(frames, psf).image
    tints = np.array([(0.1, 0.85, 0.4), (1, 0.75, 0), (1, 0.25, 0.2)])

    figure = Figure((9.6, 3.3))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 9.6), ylim=(0, 3.3))
    axes.set_axis_off()

    def put(image, x, y, side):
        axes.imshow(image, "gray", extent=(x - side / 2, x + side / 2, y - side / 2, y + side / 2))

    def arrow(start, end):
        axes.annotate("", (end, 1.5), (start, 1.5), arrowprops={"arrowstyle": "->"})

    put(np.tensordot(scene, tints, (0, 0)).clip(0, 1), 0.8, 1.5, 1.3)
    put(optics.hole_picture(ci.PhotonSieve(1e-3, 15e-6), 256)[0], 2.6, 1.5, 1.3)
    # Longer wavelengths focus nearer to the sieve.
    for band, (colour, focus) in enumerate(zip(colours, (5.7, 5.1, 4.5), strict=True)):
        for edge in (-0.6, 0.6):
            axes.plot((3.3, 6.0), (1.5 + edge, 1.5 + edge * (focus - 6) / (focus - 3.3)), colour)
        axes.plot((focus, focus), (0.6, 2.4), "0.35", linewidth=2)
        axes.text(focus, 0.38, f"{nm[band]} nm", color=colour, ha="center", fontsize=8)
        put(frames[band], 7.2, 2.4 - 0.9 * band, 0.85)
        put((bands[band, ..., None] * tints[band]).clip(0, 1), 8.9, 2.4 - 0.9 * band, 0.85)
    for start, end in ((1.52, 1.88), (6.15, 6.68), (7.75, 8.38)):
        arrow(start, end)
    axes.text(8.06, 1.62, "solve", ha="center", fontsize=9)
    for x, title in {
        0.8: "Scene",
        2.6: "Sieve",
        5.1: "Planes",
        7.2: "Frames",
        8.9: "Bands",
    }.items():
        axes.text(x, 3.0, title, ha="center", fontsize=12)
    save(figure, "light-path")


if __name__ == "__main__":
    drawings = sieve, microscope, telescope, moving_frames, fit_psf, batch, symptoms, light_path
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_files(folder)
        for drawing in drawings:
            if drawing.__name__ in (sys.argv[1:] or [drawing.__name__]):
                drawing()
