"""Files written by other software, against answers found with other readers."""

import json

import numpy as np
import pytest

from napari_convinv import ConvinvError
from napari_convinv.io import AssumptionWarning, read_cube, read_psf


def matches(data, answer):
    data = np.asarray(data, dtype=float)
    return (
        list(data.shape) == answer["shape"]
        and np.isnan(data).sum() == answer["nan_count"]
        and np.nansum(data) == pytest.approx(answer["sum"], rel=1e-6)
        and all(data[b, r, c] == pytest.approx(v, rel=1e-6) for b, r, c, v in answer["probe"])
    )


def test_every_file_with_one_right_reading(shared):
    folder = shared / "data" / "formats"
    for case in json.loads((folder / "expected.json").read_text()):
        path = folder / case["path"]
        cubes = [read_cube(path), read_cube(path, case.get("select"), lazy=True)]
        cubes += [read_cube(folder / case["data_file"])] if "data_file" in case else []
        for cube in cubes:
            assert matches(cube.data, case) and cube.data.dtype.isnative, case["path"]
            if case["wavelengths_nm"]:
                expected = pytest.approx(case["wavelengths_nm"], rel=1e-6)
                assert cube.wavelengths_nm == expected, case["path"]
                assert cube.unit_assumed == case["wavelength_basis"].startswith("inferred")
            else:
                assert cube.wavelengths_nm is None, case["path"]


def test_no_ambiguous_file_is_guessed_silently(shared):
    folder = shared / "data" / "formats"
    choices = {
        "npy/sparc-hyperspectral-data.npy": ("bands_last", {"band_axis": 2}),
        "npy/yt_vr1.npz": ("bands_last", {"band_axis": -1}),
        "mat/testfile14.mat": ("squeezed_bands_last", {"band_axis": 3}),
        "mat/Moffett_vca.mat": ("Y_column_major", {"dataset": "Y"}),
        "mat/psf_kmeasure.mat": ("first_channel_first_measurement", {"index": (0, 0)}),
        "mat/drop8_cacti.mat": ("orig", {"dataset": "orig"}),
        "tiff/32x32x6x12-IJ-LUT.tif": ("first_time_point", {"index": 0}),
    }
    for case in json.loads((folder / "ambiguous.json").read_text()):
        path = folder / case["path"]
        if path.is_dir():
            with pytest.warns(AssumptionWarning, match="order of their names"):
                assert matches(read_cube(path).data, case["candidates"]["name_order"])
            continue
        name, options = choices[case["path"]]
        if path.suffix == ".tif":
            assert read_cube(path).axes == "tcyx"
        else:
            with pytest.raises(ConvinvError, match=f"{next(iter(options))}="):
                read_cube(path)
        assert matches(read_cube(path, **options).data, case["candidates"][name]), case["path"]


def test_scenes_and_measurements(shared):
    for path in (shared / "data" / "scenes").glob("*.npz"):
        role = "measurements" if "measurements" in np.load(path) else None
        assert np.array_equal(read_cube(path, role=role).data, np.load(path)[role or "cube"])
    shake = shared / "data" / "measured" / "camera_shake_1.npz"
    assert read_cube(shake, role="measurements").data.shape == (8, 255, 255)
    assert read_psf(shake).data.shape == read_cube(shake, "psf").data.shape == (8, 1, 41, 41)


def test_every_awkward_file(shared):
    folder = shared / "data" / "formats" / "awkward"
    for case in json.loads((folder / "expected.json").read_text()):
        try:
            cube = {"read_cube": read_cube, "read_psf": read_psf}[case["call"]](
                folder / case["path"]
            )
        except ConvinvError as error:
            assert (case.get("refusal_names") or case["or_refusal_names"]) in str(error)
            continue
        if "output_keeps" not in case:
            probe = [(b, 0, 0, value) for b, value in enumerate(case["first_pixel_of_each_band"])]
            assert matches(cube.data, case | {"probe": probe}), case["path"]
        for name in case.keys() & {"wavelengths_nm", "pixel_size_m"}:
            assert getattr(cube, name) == (case[name] and pytest.approx(case[name])), case["path"]
