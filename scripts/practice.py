"""Write the synthetic files that the manual's guides use.

python scripts/practice.py FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

import napari_convinv as ci
from napari_convinv.optics import PRESETS
from napari_convinv.samples import make_sample


def write_files(folder, size=96):
    """The images are `size` pixels a side, and the sieve's twice that."""
    random = np.random.default_rng(0)
    cells, drifting, solar = (
        make_sample(name, side)
        for name, side in (("cells", size), ("drifting", 2 * size), ("solar", size))
    )
    files = {
        "scene.ome.tif": replace(drifting.truth, metadata={"role": "scene", "synthetic": True}),
        "stack.ome.tif": cells.measurements,
        "beads.ome.tif": beads(cells.psf, random),
        "sky.fits": sky(max(2 * size, 128), random),
        "frames.ome.tif": drifting.measurements,
        "frames_psf.npz": drifting.psf,
        "burst.ome.tif": burst(drifting.truth.data[8], random),
        "pinhole.fits": pinhole(random),
        "nights_psf.npz": solar.psf,
    }
    for night in (1, 2):
        files[f"nights/night{night}.fits"] = ci.simulate(solar.truth, solar.psf, seed=night)
    for name, cube in files.items():
        ci.write_cube(Path(folder) / name, cube)


def beads(psfs, random):
    """Four beads, through each channel's PSF."""
    points = np.zeros((24, 96, 96))
    points[[11, 12, 13, 12], [22, 26, 70, 72], [24, 70, 26, 68]] = 2e5
    light = np.array([signal.fftconvolve(points, psf, "same") for psf in psfs.data])
    counts = random.poisson(light + 20).astype(np.uint16)
    return replace(psfs, data=counts, metadata={"synthetic": True})


def burst(scene, random, count=6):
    """Frames of `scene`, each shaken along its own path."""
    paths, edges = random.normal(size=(count, 2, 60)).cumsum(2).cumsum(2), np.arange(-7.5, 8)
    paths -= paths.mean(2, keepdims=True)
    paths *= 5 / np.abs(paths).max((1, 2), keepdims=True)
    kernels = np.array([np.histogram2d(*path, [edges, edges])[0] / 60 for path in paths])
    frames = ci.simulate(np.asarray(scene), ndimage.gaussian_filter(kernels, (0, 0.4, 0.4)), 35)
    return ci.Cube(frames, metadata={"synthetic": True})


def pinhole(random):
    """A million photons a line, through an aberrated solar sieve."""
    design = replace(PRESETS["solar"], zernike_waves=tuple(random.normal(0, 0.035, 8)))
    counts = random.poisson(1e6 * design.bank().data.sum(1) + 5)
    return ci.Cube(counts.astype(np.float32), metadata={"synthetic": True})


def sky(size, random):
    """A spiral galaxy and stars on a sky of 100 counts, under Moffat seeing."""
    z = np.add.outer(np.arange(size), 1.3j * np.arange(size)) - (0.5 + 0.65j) * size
    arms = 1 + 0.8 * np.cos(2 * np.angle(z) + 7 * np.log(abs(z) + 1))
    galaxy = 1500 * arms * np.exp(-14 * abs(z) / size) + 8000 * np.exp(-abs(z) / 2)
    stars, count = np.zeros((size, size)), size // 4
    stars[tuple(random.integers(0, size, (2, count)))] = 10 ** random.uniform(3.5, 5.3, count)
    seeing = (1 + np.hypot(*np.mgrid[-15:16, -15:16]) ** 2 / 16) ** -3
    light = 100 + ndimage.convolve(galaxy + stars, seeing / seeing.sum())
    return ci.Cube(random.poisson(light).astype(np.float32), metadata={"synthetic": True})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    write_files(parser.parse_args().folder)
