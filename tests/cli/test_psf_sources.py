import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.cli import main

VOXEL = (2e-7, 6e-8, 6e-8)


@pytest.fixture(autouse=True)
def beads(tmp_path, monkeypatch):
    """Two channels of synthetic beads, in a file that knows its microscope."""
    monkeypatch.chdir(tmp_path)
    points = np.zeros((15, 64, 64), np.float32)
    points[7, [16, 44], [20, 45]] = 1000
    data = np.array([ndimage.gaussian_filter(points, sigma) for sigma in (1.2, 1.6)])
    optics = {"numerical_aperture": 1.2, "refractive_index": 1.333, "kind": "widefield"}
    cube = ci.Cube(data, [450, 610], axes="czyx", voxel_size_m=VOXEL, optics=optics)
    ci.write_cube("beads.ome.tif", cube)
    ci.write_cube("plane.npz", data[0, 7])
    return data


def made(line):
    assert main(f"psf {line} -o psf.ome.tif".split()) == 0
    return ci.read_cube("psf.ome.tif")


def test_points_give_a_psf_a_channel(beads, capsys):
    cube = made("--points beads.ome.tif --shape 11,15,15")
    assert (cube.axes, list(cube.wavelengths_nm)) == ("czyx", [450, 610])
    assert cube.voxel_size_m == pytest.approx(VOXEL)
    np.testing.assert_allclose(cube.data[1], ci.psf_from_points(beads[1], (11, 15, 15)))
    assert "2 kept" in capsys.readouterr().out


def test_a_microscope_is_filled_in_from_a_file_and_flags_win():
    cube = made("--microscope beads.ome.tif --numerical-aperture 1.1")
    for psf, wavelength in zip(cube.data, (450, 610), strict=True):
        wanted = ci.Microscope(1.1, wavelength, 1.333).psf(VOXEL, psf.shape)
        np.testing.assert_allclose(psf, wanted, atol=1e-9)


def test_a_widefield_psf_is_sized_for_the_files_stack():
    stack = ci.Cube(np.ones((45, 120, 90), "u1"), axes="zyx", voxel_size_m=VOXEL)
    ci.write_cube("deep.ome.tif", stack)
    optics = "--numerical-aperture 1.2 --refractive-index 1.33 --wavelength-nm 520 --kind widefield"
    assert made(f"--microscope deep.ome.tif {optics}").data.shape == (45, 121, 91)


def test_undersampling_is_one_line(capsys):
    assert made("--microscope --voxel-size-m 2e-7,2e-7 --shape 9,9").data.shape == (1, 9, 9)
    (line,) = capsys.readouterr().err.splitlines()
    assert "undersampled" in line


@pytest.mark.parametrize("source", ["--points plane.npz", "--microscope --voxel-size-m 4e-8,4e-8"])
def test_the_file_serves_a_reconstruction(source):
    made(source)
    line = "reconstruct plane.npz --psf psf.ome.tif -o o.npz --prior tv --weight 0.01"
    assert main([*line.split(), "--max-iterations", "20"]) == 0
    assert ci.read_cube("o.npz").data.max() > 1.5 * ci.read_cube("plane.npz").data.max()


@pytest.mark.parametrize("name", ["beads", "stack"])
def test_a_3d_file_serves_a_reconstruction_with_no_further_flag(beads, name):
    ci.write_cube("stack.ome.tif", ci.Cube(beads[0], axes="zyx", voxel_size_m=VOXEL))
    made(f"--points {name}.ome.tif --shape 9,11,11")
    line = f"reconstruct {name}.ome.tif --psf psf.ome.tif -o o.ome.tif --prior tv --weight 0.01"
    assert main([*line.split(), "--max-iterations", "2"]) == 0
    assert ci.read_cube("o.ome.tif").data.shape == ci.read_cube(f"{name}.ome.tif").data.shape


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("--numerical-aperture 1.2", "belongs to --microscope"),
        ("--microscope --wavelengths-nm 500", "--wavelengths-nm belongs to a sieve"),
        ("--microscope", "--voxel-size-m"),
        ("--microscope plane.npz", "numerical_aperture"),
        ("--points plane.npz --saturation 1", "saturated"),
        ("--points plane.npz --preset solar", "not allowed"),
        ("--points plane.npz -o plane.npz --overwrite", "also an input"),
    ],
)
def test_refusals(capsys, line, cure):
    assert main(["psf", *line.split()]) != 0
    assert cure in capsys.readouterr().err.splitlines()[-1]
