import signal

import imageio.v3 as iio
import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.options import describe
from napari_convinv.priors import PRIORS
from napari_convinv.samples import make_sample

SOLVE = "reconstruct y.npz --psf psf.npz -q "


@pytest.fixture
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = make_sample("solar", 32)
    for name, cube in (("x", made.truth), ("psf", made.psf), ("y", made.measurements)):
        ci.write_cube(f"{name}.npz", cube)
    return made


def convinv(line):
    return main(line.split())


def solved(sample, **options):
    data = sample.measurements.data, sample.psf.data
    return ci.reconstruct(*data, **{"boundary": "periodic"} | options).image


def test_demo_writes_a_result_and_a_picture(sample, capsys):
    assert convinv("demo --sample solar --size 32 --prior tv -o out") == 0
    image = ci.read_cube("out/solar.ome.tif").data
    np.testing.assert_array_equal(image, solved(sample, prior="tv"))
    assert f"{ci.psnr(sample.truth.data, image):.2f} dB" in capsys.readouterr().out
    assert iio.imread("out/solar.png").shape == (40, 120, 3)


def test_simulated_file_remembers_how_it_was_made(sample):
    assert (
        convinv("simulate x.npz --psf psf.npz -o p.h5 --noise poisson --photons 50 --seed 3") == 0
    )
    made = ci.read_cube("p.h5")
    expected = ci.simulate(sample.truth.data, sample.psf.data, noise="poisson", photons=50, seed=3)
    np.testing.assert_array_equal(made.data, expected)
    assert convinv("reconstruct p.h5 --psf psf.npz -o r.h5 --prior tv --max-iterations 2") == 0
    used = ci.load_settings("r.h5")
    assert (used.noise, used.gain, used.boundary) == ("poisson", made.metadata["gain"], "open")


def test_flags_match_python_and_saved_settings_replay(sample):
    mask = np.ones((32, 32), np.uint8)
    mask[:3] = 0
    np.save("mask.npy", mask)
    flags = "--prior wavelet --no-correlated-bands --family db2 --support mask.npy --dark 0.001"
    assert convinv(f"{SOLVE} -o a.fits {flags} --max-iterations 9 --save-settings s.json") == 0
    options = {"correlated_bands": False, "family": "db2", "support": mask, "dark": 0.001}
    expected = solved(sample, prior="wavelet", max_iterations=9, **options)
    assert convinv(f"{SOLVE} -o b.npz --settings s.json") == 0
    for path in ("a.fits", "b.npz"):
        cube = ci.read_cube(path)
        np.testing.assert_array_equal(cube.data, expected)
        np.testing.assert_allclose(cube.wavelengths_nm, sample.psf.wavelengths_nm)


def test_binning_reaches_the_psf_and_unequal_pixels_are_warned_of(sample, capsys):
    quick = "--prior tv --weight 0.001 --max-iterations 3"
    assert convinv(f"{SOLVE} -o a.npz --binning 2 {quick}") == 0
    assert "psf_pixel_ratio" not in capsys.readouterr().err
    binned, psf = ci.read_cube("y.npz", binning=2), ci.read_psf("psf.npz", binning=2)
    expected = ci.reconstruct(binned.data, psf.data, ci.load_settings("a.npz")).image
    np.testing.assert_array_equal(ci.read_cube("a.npz").data, expected)
    ci.write_cube("y.npz", binned)
    assert convinv(f"{SOLVE} -o b.npz {quick}") == 0
    assert "psf_pixel_ratio to 0.5" in capsys.readouterr().err


def test_every_setting_has_a_flag(capsys):
    assert convinv("reconstruct --help") == 0
    shown = capsys.readouterr().out
    for options in (ci.Settings, *PRIORS.values()):
        for spec in describe(options):
            assert f"--{spec.name.replace('_', '-')}" in shown or spec.kinds == ("callable",)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (SOLVE + "-o x.npz", "--overwrite"),
        (SOLVE + "-o o.npz --weight -1", "weight cannot be"),
        (SOLVE + "-o o.npz --prior tv --family haar", "wavelet"),
        (SOLVE + "-o o.npz --bands 0,2", "measurements"),
        (SOLVE + "-o o.npz --prior best", "invalid choice"),
        (SOLVE + "-o o.npz --legs 3", "no leg"),
        (SOLVE + "-o o.npz --legs 1:0", "no leg"),
        (SOLVE + "-o o.docx", "docx"),
        ("reconstruct missing.npz --psf psf.npz -o o.npz", "missing.npz"),
        ("reconstruct y.npz -o o.npz", "--psf"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(sample, tmp_path, capsys, line, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert convinv(line) != 0
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def interrupt_at(monkeypatch, iteration):
    states = ci.Reconstruction.states

    def interrupted(self, *arguments):
        for state in states(self, *arguments):
            if state.iteration == iteration:
                signal.raise_signal(signal.SIGINT)
            yield state

    monkeypatch.setattr(ci.Reconstruction, "states", interrupted)


def test_ctrl_c_keeps_the_latest_image(sample, monkeypatch):
    expected = solved(sample, prior="tv", max_iterations=4)
    interrupt_at(monkeypatch, 4)
    assert convinv(SOLVE + "-o o.npz --prior tv") == 130
    np.testing.assert_array_equal(ci.read_cube("o.npz").data, expected)


def test_a_checkpoint_resumes_to_the_same_image(sample, monkeypatch, tmp_path):
    expected = solved(sample, prior="tv", max_iterations=12)
    line = SOLVE + "-o o.npz --prior tv --max-iterations 12 --checkpoint run.npz"
    interrupt_at(monkeypatch, 4)
    assert convinv(line) == 130
    assert convinv(line) == 0
    np.testing.assert_allclose(ci.read_cube("o.npz").data, expected, atol=1e-6)
    assert not (tmp_path / "run.npz").exists()
