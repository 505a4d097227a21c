"""The cost of a frame in a batch, in a short movie and in a long one. Their ratio should be 1.

python benchmarks/growth.py [--frames 300 3000] [--formats ome.tif npy ...]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, run_batch
from napari_convinv.solver.settings import make_settings

FORMATS = ("ome.tif", "ome-zlib", "imagej", "ome-set", "npy", "npz", "h5", "fits", "ome.zarr")
PSF = np.outer([1, 6, 1], [1, 6, 1]) / 64
OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:{}">{}</OME>'


def write_set(folder: Path, movie: np.ndarray) -> None:
    """One file a frame, with the metadata in a companion file."""
    link, planes = '<BinaryOnly MetadataFile="a.companion.ome" UUID="urn:a"/>', []
    for t, frame in enumerate(movie):
        name = f"a_t{t}.ome.tif"
        tifffile.imwrite(folder / name, frame, description=OME.format(t, link), metadata=None)
        planes.append(f'<TiffData FirstT="{t}"><UUID FileName="{name}">urn:{t}</UUID></TiffData>')
    image = (
        '<Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="16" SizeY="16" SizeZ="1" '
        f'SizeC="1" SizeT="{len(movie)}">{"".join(planes)}</Pixels></Image>'
    )
    (folder / "a.companion.ome").write_text(OME.format("a", image))


def write_movie(folder: Path, kind: str, frames: int) -> None:
    movie = np.random.default_rng(0).poisson(100, (frames, 16, 16)).astype("u2")
    if kind == "ome-set":
        write_set(folder, movie)
    elif kind == "ome-zlib":
        tifffile.imwrite(folder / "a.ome.tif", movie, compression="zlib", metadata={"axes": "TYX"})
    elif kind == "imagej":
        tifffile.imwrite(folder / "a.tif", movie, imagej=True, metadata={"axes": "TYX"})
    elif kind == "npy":
        np.save(folder / "a.npy", movie[:, None])
    elif kind == "npz":
        np.savez_compressed(folder / "a.npz", movie[:, None])
    else:
        ci.write_cube(folder / f"a.{kind}", ci.Cube(movie, axes="tyx"))


def seconds_a_frame(kind: str, frames: int) -> float:
    settings = make_settings(prior="tv", weight=0.1, max_iterations=2)
    with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as output:
        write_movie(Path(source), kind, frames)
        start = time.perf_counter()
        events = run_batch(source, PSF, output, settings, BatchOptions(workers=1))
        done = sum(event.status == "done" for event in events)
        elapsed = time.perf_counter() - start
    if done != frames:
        raise SystemExit(f"{kind}: {done} results for {frames} frames.")
    return elapsed / frames


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs=2, default=(300, 3000))
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    arguments = parser.parse_args()
    print("| Format | ms a frame of {} | of {} | Ratio |".format(*arguments.frames))
    print("|---|---|---|---|")
    for kind in arguments.formats:
        seconds_a_frame(kind, 3)  # Imports and compilation.
        short, long = (seconds_a_frame(kind, frames) for frames in arguments.frames)
        print(f"| {kind} | {1e3 * short:.1f} | {1e3 * long:.1f} | {long / short:.2f} |", flush=True)


if __name__ == "__main__":
    main()
