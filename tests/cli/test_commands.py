import io
import signal
import sys

import imageio.v3 as iio
import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.cli.flags import _value
from napari_convinv.options import describe
from napari_convinv.priors import PRIORS
from napari_convinv.samples import make_sample

SOLVE = "reconstruct y.npz --psf psf.npz -q "


@pytest.fixture
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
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


def test_a_band_range_cuts_a_bank_that_has_every_band(sample):
    cut = sample.psf.data[:, 1:]
    ci.write_cube("cut.npz", ci.Cube(cut, metadata={"role": "psf"}))
    for psf in ("psf.npz", "cut.npz"):
        assert convinv(f"simulate x.npz --psf {psf} --bands 1,3 -o o.npz --overwrite") == 0
        expected = ci.simulate(sample.truth.data[1:], cut)
        np.testing.assert_array_equal(ci.read_cube("o.npz").data, expected)


def test_typed_wavelengths_are_those_of_the_result(sample):
    ci.write_cube("psf.npz", sample.psf.data[:, :2])
    quick = "--prior tv --weight 0.001 --max-iterations 1"
    assert convinv(f"{SOLVE} -o o.npz --wavelengths 30,31 {quick}") == 0
    assert list(ci.read_cube("o.npz").wavelengths_nm) == [30, 31]


def test_a_result_saves_as_it_is(sample):
    result = ci.reconstruct(
        sample.measurements.data, sample.psf.data, prior="tv", weight=0.001, max_iterations=1
    )
    ci.write_cube("o.npz", result)
    np.testing.assert_array_equal(ci.read_cube("o.npz").data, result.image)
    assert ci.load_settings("o.npz") == result.settings


def test_a_store_that_holds_the_input_is_not_replaced(sample, capsys):
    ci.write_cube("x.zarr", sample.truth)
    assert convinv("simulate x.zarr/0 --psf psf.npz -o x.zarr --overwrite") == 1
    assert "also an input" in capsys.readouterr().err


def test_an_ambiguous_psf_names_the_psfs_own_flag(sample, capsys):
    np.savez("psf.npz", first=np.ones((3, 3)), second=np.ones((3, 3)))
    assert convinv(f"{SOLVE} -o o.npz") == 1
    assert "--psf-dataset" in capsys.readouterr().err


@pytest.mark.parametrize(
    "line",
    [
        "simulate x.npz --psf psf.npz -o o.npz --photons 5",
        "psf --blur-width-px 5",
        "psf --band-correlation 0",
    ],
)
def test_a_flag_that_does_nothing_is_warned_of(sample, capsys, line):
    assert convinv(line) == 0
    assert f"{line.split()[-2]} does nothing" in capsys.readouterr().err


def test_a_banks_wavelengths_may_be_in_a_file(sample, tmp_path):
    (tmp_path / "w.csv").write_text("wavelength (um)\n0.5\n0.6\n")
    assert convinv("psf --wavelengths-nm w.csv --rows 4 --cols 4 -o p.npz") == 0
    assert list(ci.read_psf("p.npz").wavelengths_nm) == [500, 600]


def test_an_assumption_is_one_plain_line(sample, capsys):
    np.save("bare.npy", sample.truth.data)
    assert convinv("learn bare.npy -o d.npz -q --atom-size 2 --iterations 1") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("convinv: warning: bare.npy: Assumed that the axes")


def test_a_console_that_lacks_a_letter_still_gets_the_output(sample, monkeypatch):
    ci.write_cube("\u03bb.npz", sample.truth)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert convinv("info \u03bb.npz") == 0
    assert rb"\u03bb.npz" in sys.stdout.buffer.getvalue()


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
        (SOLVE + "-o o.npz --legs 3", "not a step of a schedule"),
        (SOLVE + "-o o.npz --legs 1:0", "not a step of a schedule"),
        (SOLVE + "-o o.docx", "docx"),
        (SOLVE + "-o o.npz --max-iter 3", "--max-iter"),
        (SOLVE + "-o ./y.npz --overwrite", "also an input"),
        (SOLVE + "-o x.npz --dark x.npz --overwrite", "also an input"),
        (SOLVE + "-o o.npz --checkpoint o.npz", "another output"),
        (SOLVE + "-o o.hdr --save-settings o.img", "another output"),
        (SOLVE + "-o o.npz --save-settings x.npz/s.json", "Cannot write in"),
        (SOLVE + "-o o.npz --save-settings=~/x.npz", "--overwrite"),
        ("simulate x.npz --psf psf.npz -o psf.npz --overwrite", "also an input"),
        ("learn y.npz x.npz -o x.npz --overwrite", "also an input"),
        ("learn x.npz -o . --overwrite", "is a folder"),
        ("psf -o p.npz --save-design p.npz", "another output"),
        (SOLVE + "-o o.npz --save-settings s.npz", ".json"),
        ("demo -o x.npz", "Cannot write in"),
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


QUICK = "--prior tv --weight 0.001 --max-iterations 2"


@pytest.mark.parametrize(
    "line",
    [
        f"reconstruct y.npz --psf psf.npz -o o.npz --overwrite {QUICK}",
        f"batch y.npz --psf psf.npz -o out --overwrite {QUICK}",
        "learn x.npz -o d.npz --overwrite --atom-size 2 --iterations 1",
    ],
)
def test_only_a_terminal_gets_a_progress_bar(sample, monkeypatch, line):
    for terminal, flag, shown in ((False, "", False), (True, "-q", False), (True, "", True)):
        monkeypatch.setattr(sys, "stderr", io.StringIO())
        sys.stderr.isatty = lambda terminal=terminal: terminal
        assert convinv(f"{line} {flag}") == 0
        assert ("\r" in sys.stderr.getvalue()) == shown


def test_wildcards_are_expanded_without_a_shell(sample, capsys):
    for name in ("run[1]/n2", "run[1]/n10", "run[1]/other"):
        ci.write_cube(f"{name}.npz", sample.measurements)
    assert convinv(f"batch run[1]/n*.npz --psf ps?.npz -o out {QUICK}") == 0
    assert "2 done" in capsys.readouterr().out
    assert convinv("reconstruct run[1]/n*.npz --psf psf.npz -o o.npz") == 2
    assert "matches 2 files" in capsys.readouterr().err
    assert convinv("batch none*.npz --psf psf.npz -o out") == 1
    assert "no file" in capsys.readouterr().err


def test_a_negative_number_is_a_value_however_it_is_written(sample):
    flags = "--dark -1e-3 --no-nonnegative --band-means -.1,2,-3E0"
    assert convinv(f"{SOLVE} -o o.npz {flags} {QUICK}") == 0
    used = ci.load_settings("o.npz")
    assert (used.dark, used.band_means) == (-0.001, (-0.1, 2, -3))


def interrupt_at(monkeypatch, iteration, *numbers):
    states = ci.Reconstruction.states

    def interrupted(self, *arguments):
        for state in states(self, *arguments):
            if state.iteration == iteration:
                for number in numbers or [signal.SIGINT]:
                    signal.raise_signal(number)
            yield state

    monkeypatch.setattr(ci.Reconstruction, "states", interrupted)


def test_ctrl_c_keeps_the_latest_image(sample, monkeypatch):
    expected = solved(sample, prior="tv", max_iterations=4)
    interrupt_at(monkeypatch, 4)
    assert convinv(SOLVE + "-o o.npz --prior tv") == 130
    np.testing.assert_array_equal(ci.read_cube("o.npz").data, expected)


@pytest.mark.parametrize("numbers", [[signal.SIGINT], [signal.SIGTERM, signal.SIGTERM]])
def test_a_checkpoint_resumes_to_the_same_image(sample, monkeypatch, tmp_path, numbers):
    expected = solved(sample, prior="tv", max_iterations=12)
    line = SOLVE + "-o o.npz --prior tv --max-iterations 12 --checkpoint run.npz"
    interrupt_at(monkeypatch, 4, *numbers)
    assert convinv(line) == 128 + numbers[0]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert convinv(line) == 0
    np.testing.assert_allclose(ci.read_cube("o.npz").data, expected, atol=1e-6)
    assert not (tmp_path / "run.npz").exists()


def test_a_comma_parts_the_values_of_a_list_flag():
    specs = {spec.name: spec for spec in describe(ci.Settings)}
    assert _value(specs["noise_sigma"], "1,2") == (1, 2)
    assert _value(specs["band_means"], "100,20") == (100, 20)
    with pytest.raises(ci.ConvinvError, match="one number or two"):
        _value(specs["noise_sigma"], "1,050")
