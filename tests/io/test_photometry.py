"""Fluxes and positions survive binning and deconvolution. Astropy judges the coordinates."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.preprocess.psf import centre_offsets, prepare_psf

pytestmark = [
    pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning"),
    pytest.mark.filterwarnings("ignore::napari_convinv.io.DroppedWarning"),
]
QUICK = {"prior": "tv", "weight": 0.01, "max_iterations": 40}
STEP = 0.1 / 3600
PLACE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.1, "CRVAL2": 2.2}
PLACE |= {"CRPIX1": 20.0, "CRPIX2": 14.0}
SKY = PLACE | {"CD1_1": -STEP, "CD2_2": STEP}
STAR = (15, 21)


def gaussian(shape, centre=None, sigma=1.5):
    centre = np.array(shape) // 2 if centre is None else centre
    rows, cols = np.indices(shape)
    values = np.exp(-((rows - centre[0]) ** 2 + (cols - centre[1]) ** 2) / (2 * sigma**2))
    return values / values.sum()


IMAGE, PSF = 1000 * gaussian((32, 40), STAR, 2), gaussian((11, 11))
EVEN = gaussian((12, 12), (5.5, 5.5))


def save(name, data, cards=()):
    fits.writeto(name, data, fits.Header(dict(cards)))
    return name


def found(code, measurements, psf, **options):
    run = ci.Reconstruction(measurements, psf, ci.make_settings(**QUICK | options))
    return [each for each in run.diagnostics if each.code == code]


@pytest.mark.parametrize(
    "cards",
    [
        *({"BUNIT": unit} for unit in ("Jy/pixel", "mJy", "counts", "ADU", "DN/s", "ELECTRONS/S")),
        *({"BUNIT": unit} for unit in ("e-/s", "nanomaggies", "nMgy", "W m-2 pix-1", "ct / s")),
        {"BUNIT": "10**(-20)*erg/s/cm**2/Angstrom"},
        *({key: 25.0} for key in ("MAGZERO", "MAGZP", "ZP", "ZEROPT", "PHOTFLAM", "PHOTZP")),
    ],
    ids=str,
)
def test_values_per_pixel_are_summed(cards):
    ci.write_cube("y.fits", ci.read_cube(save("x.fits", IMAGE, cards), binning=2, lazy=True))
    assert fits.getdata("y.fits").sum() == pytest.approx(1000)
    assert all(fits.getval("y.fits", key) == value for key, value in cards.items())


@pytest.mark.parametrize(
    "unit", ["", "MJy/sr", "Jy/beam", "K", "K km/s", "Jy arcsec-2", "counts/um2", "W/m2/nm", "%"]
)
def test_other_values_are_averaged(unit):
    cube = ci.read_cube(save("x.fits", IMAGE, {"BUNIT": unit}), binning=2)
    assert cube.data.mean() == pytest.approx(IMAGE.mean()) and not cube.notes


@pytest.mark.parametrize("lazy", [False, True])
def test_magnitudes_are_averaged_as_fluxes(lazy):
    save("x.fits", 22 - 2.5 * np.log10(IMAGE + 1), {"BUNIT": "mag/arcsec2"})
    binned = np.asarray(ci.read_cube("x.fits", binning=2, lazy=lazy).data)
    assert np.mean(10 ** (0.4 * (22 - binned))) == pytest.approx(IMAGE.mean() + 1)


def test_no_card_is_stale_after_binning():
    cards = {"BUNIT": "MJy/sr", "PIXAR_SR": 2e-13, "PIXELSCL": 0.1, "PHOTMJSR": 2.0, "ZP": 28.0}
    save("x.fits", IMAGE, cards | {"GAIN": 2.0, "SATURATE": 6e4})
    (note,) = ci.write_cube("y.fits", ci.read_cube("x.fits", binning=2))
    header = fits.getheader("y.fits")
    assert [header[key] for key in ("PIXAR_SR", "PIXELSCL", "PHOTMJSR")] == [8e-13, 0.2, 0.5]
    assert "ZP" in note and not {"ZP", "GAIN", "SATURATE"} & set(header)


@pytest.mark.parametrize("words", ["reconstruct -o out/x.fits", "batch -o out --format fits"])
def test_the_command_keeps_the_flux_under_binning(words):
    save("x.fits", IMAGE, SKY | {"BUNIT": "Jy/pixel", "MAGZERO": 8.9})
    flags = f"--psf {save('psf.fits', PSF)} --binning 2 --prior tv --weight 0.01"
    assert main(f"{words} x.fits {flags}".split()) == 0
    assert fits.getdata("out/x.fits").sum() == pytest.approx(1000, rel=0.02)
    assert fits.getval("out/x.fits", "MAGZERO") == 8.9


def test_a_psf_that_changes_the_flux_scale_is_reported():
    cube = ci.Cube(IMAGE, header={"unit": "Jy"})
    (diagnostic,) = found("psf-flux-scale", cube, 2 * PSF)
    assert not found("psf-flux-scale", cube, 2 * PSF, **diagnostic.fix)
    assert found("psf-flux-scale", cube, PSF, psf_crop=3)
    assert not found("psf-flux-scale", cube, PSF) + found("psf-flux-scale", IMAGE, 2 * PSF)
    result = ci.reconstruct(IMAGE, 2 * PSF, **QUICK)
    assert "sums to 2" in ci.write_cube("y.fits", ci.result_cube(result, cube))[0]


@pytest.mark.parametrize(
    "cards",
    [
        PLACE | {"CD1_2": STEP / 2, "CD2_1": STEP / 2},
        PLACE | {"CDELT1": -STEP / 2, "CDELT2": STEP / 2, "CROTA2": 30},
        {"CDELT1": 50.0, "CDELT2": 50.0, "CUNIT1": "mas", "CUNIT2": "mas"},
        {"PIXELSCL": 0.05},
        {"PIXSCALE": 0.05},
        {"OVERSAMP": 2},
        {"OVERSAMP": 4, "DET_SAMP": 2},
    ],
)
@pytest.mark.parametrize(("image_by", "psf_by"), [(1, 1), (2, 2), (2, 1), (1, 2)])
def test_pixel_scales_are_compared(cards, image_by, psf_by):
    image = ci.read_cube(save("x.fits", IMAGE, SKY), binning=image_by)
    psf = ci.read_psf(save("psf.fits", PSF, cards), binning=psf_by)
    ratio = 0.5 * psf_by / image_by
    fixes = [each.fix for each in found("psf-pixel-size", image, psf)]
    assert fixes == [{"psf_pixel_ratio": ratio}] * (ratio != 1)
    assert not found("psf-pixel-size", image, psf, psf_pixel_ratio=ratio)


@pytest.mark.parametrize(
    ("psf", "binning", "options", "is_reported"),
    [
        (EVEN, 1, {}, True),
        (EVEN, 1, {"psf_recentre": True}, False),
        (EVEN, 2, {}, False),
        (gaussian((11, 12), (5, 5.5)), 1, {}, True),
        (gaussian((24, 24), (11.5, 11.5), 3), 1, {"psf_pixel_ratio": 0.5}, True),
        (gaussian((12, 12)), 1, {}, False),
    ],
)
def test_an_even_psf_leaves_stars_in_their_place(psf, binning, options, is_reported):
    image = ci.read_cube(save("x.fits", IMAGE, SKY), binning=binning)
    psf = ci.read_psf(save("psf.fits", psf), binning=binning)
    result = ci.reconstruct(image, psf, **QUICK | options)
    assert ("psf-half-pixel" in [each.code for each in result.diagnostics]) == is_reported
    ci.write_cube("y.fits", ci.result_cube(result, image))
    centroid = ndimage.center_of_mass(fits.getdata("y.fits"))
    world = WCS(fits.getheader("y.fits")).pixel_to_world(*centroid[::-1])
    place = WCS(fits.Header(SKY)).world_to_pixel(world)
    np.testing.assert_allclose(place[::-1], STAR, atol=0.05)


def test_the_dock_keeps_a_psfs_pixel_scale():
    layers = pytest.importorskip("napari_convinv.widgets.layers")
    image = ci.read_cube(save("x.fits", IMAGE, SKY), binning=2)
    psf = ci.read_psf(save("psf.fits", PSF, {"OVERSAMP": 2}), binning=2)
    cubes = (layers.data_cube(*layers.layer_data(each, "layer")[:2]) for each in (image, psf))
    assert found("psf-pixel-size", *cubes)[0].fix == {"psf_pixel_ratio": 0.5}


def test_oversampling_is_compared_with_a_binned_image_in_metres():
    ci.write_cube("x.npz", ci.Cube(IMAGE, pixel_size_m=1e-6))
    psf = ci.read_psf(save("psf.fits", PSF, {"OVERSAMP": 4}), binning=2)
    (diagnostic,) = found("psf-pixel-size", ci.read_cube("x.npz", binning=2), psf)
    assert diagnostic.fix == {"psf_pixel_ratio": 0.25}


def test_the_half_pixel_shift_keeps_the_width_and_the_sum():
    shifted = prepare_psf(EVEN, recentre=True)
    np.testing.assert_allclose(shifted, gaussian((13, 13)), atol=0.01 * PSF.max())
    assert shifted.sum() == pytest.approx(1) and shifted.min() >= 0


@pytest.mark.parametrize("sigma", [0.4, 1.5, 6])
def test_a_psf_that_peaks_at_its_origin_is_not_between_pixels(sigma):
    psf = gaussian((16, 16), sigma=sigma)
    coma = psf + 0.3 * gaussian((16, 16), (6, 6), 2 * sigma)
    assert centre_offsets(psf) == centre_offsets(psf + 1) == centre_offsets(coma) == (0, 0)


PLATE = {"PLTRAH": 5, "PLTRAM": 30, "PLTRAS": 10.0, "PLTDECSN": "-", "PLTDECD": 20, "PLTDECM": 5}
PLATE |= {"PLTDECS": 0.0, "CNPIX1": 9000, "CNPIX2": 4000, "XPIXELSZ": 25.3, "YPIXELSZ": 25.3}
PLATE |= {f"PPO{n}": 177500.0 * (n % 3 == 0) for n in range(1, 7)} | {"EQUINOX": 2000.0}
PLATE |= {"PLATEID": "A0B1"}
TERMS = {1: 67.2, 2: 0.05, 3: -300.0, 8: 2e-6}
PLATE |= {f"AMD{a}{n}": TERMS.get(n, 0.0) for a in "XY" for n in range(1, 21)}
WIDE = PLACE | {"CD1_1": -0.01, "CD1_2": 0.002, "CD2_2": 0.01}


def iraf(kind, parameters=""):
    cards = WIDE | {"CTYPE1": f"RA---{kind}", "CTYPE2": f"DEC--{kind}", "WAT0_001": "system=image"}
    for n, (axis, name) in enumerate((("ra", "lng"), ("dec", "lat")), 1):
        text = f'wtype={kind.lower()} axtype={axis} {parameters}{name}cor = "3. 3. 3. 2. -1. 1. '
        text += '-1. 1. 0.001 0.02 0.03 0.004 0.05 0.06 "'
        cards |= {f"WAT{n}_{i // 68 + 1:03}": text[i : i + 68] for i in range(0, len(text), 68)}
    return cards


SYSTEMS = {
    "plate": PLATE,
    "plate and matrix": PLATE | WIDE,
    "template polynomial": dict(WCS(fits.Header(PLATE)).to_header(relax=True)),
    "TPV": WIDE
    | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
    | {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.1, "PV2_7": 0.2},
    "TNX": iraf("TNX", "   "),  # Astropy cannot read a card that ends between two numbers.
    "ZPX": iraf("ZPX", "projp1=1.0 projp3=300. "),
    "PROJP": WIDE | {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PROJP1": 1.0, "PROJP3": 300.0},
    "CROTA": PLACE | {"CDELT1": -0.01, "CDELT2": 0.02, "CROTA2": 25.0},
    "PC and CD": WIDE | {"PC1_1": -0.02, "PC2_2": 0.02},
    "alternate": {f"{key}A": value for key, value in WIDE.items()},
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(("top", "left", "binning"), [(0, 0, 1), (3, 4, 1), (3, 4, 3)])
def test_coordinates_are_kept(name, top, left, binning):
    save("x.fits", IMAGE, SYSTEMS[name])
    cube = ci.read_cube("x.fits", crop=(top, 32, left, 40), binning=binning)
    assert ci.write_cube("y.fits", cube) == ()
    key = "A" if name == "alternate" else " "
    old, new = (WCS(fits.getheader(each), key=key) for each in ("x.fits", "y.fits"))
    pixels = np.array([[0, 0], [9, 2], [4, 8]])
    expected = old.all_pix2world(pixels * binning + (binning - 1) / 2 + (left, top), 0)
    assert new.has_celestial
    np.testing.assert_allclose(new.all_pix2world(pixels, 0), expected, rtol=0, atol=1e-9)


def with_distortion_tables():
    wcs, random = WCS(fits.Header(WIDE)), np.random.default_rng(0)
    for name in ("cpdis1", "cpdis2", "det2im1"):
        values = random.random((5, 6), "f4")
        setattr(wcs, name, DistortionLookupTable(values, (1, 1), (0, 0), (10, 9)))
    file = wcs.to_fits()
    file[0].data = IMAGE
    return file


def with_tabulated_coordinates():
    cards = {"CTYPE1": "RA---TAB", "CTYPE2": "DEC--TAB"}
    for n in (1, 2):
        cards |= {f"PS{n}_0": "WCS-TAB", f"PS{n}_1": "PLACE", f"PV{n}_3": n, f"CUNIT{n}": "deg"}
        cards |= {f"CRPIX{n}": 1.0, f"CRVAL{n}": 1.0, f"CDELT{n}": 0.1}
    rows, cols = np.indices((5, 6))
    values = np.stack([150 + 0.01 * cols**1.2, 2 + 0.01 * rows + 0.001 * cols], -1)
    column = fits.Column("PLACE", "60D", "deg", dim="(2,6,5)", array=values[None])
    table = fits.BinTableHDU.from_columns([column], name="WCS-TAB")
    return fits.HDUList([fits.PrimaryHDU(IMAGE, fits.Header(cards)), table])


@pytest.mark.parametrize("make", [with_distortion_tables, with_tabulated_coordinates])
@pytest.mark.parametrize("binning", [1, 3])
def test_look_up_tables_are_kept_even_through_another_format(make, binning):
    make().writeto("x.fits")
    ci.write_cube("y.npz", ci.read_cube("x.fits", crop=(3, 32, 4, 40), binning=binning))
    assert ci.write_cube("y.fits", ci.read_cube("y.npz")) == ()
    assert ci.write_cube("z.fits", ci.read_cube("y.fits")) == ()
    pixels = np.array([[0, 0], [9, 2], [4, 8]])
    with fits.open("x.fits") as old, fits.open("z.fits") as new:
        before = pixels * binning + (binning - 1) / 2 + (4, 3)
        expected = WCS(old[0].header, old).all_pix2world(before, 0)
        places = WCS(new[0].header, new).all_pix2world(pixels, 0)
    np.testing.assert_allclose(places, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ({"CTYPE1": "RA---TAB", "CTYPE2": "DEC--TAB"}, "sky coordinates, which are in a -TAB"),
        ({"CTYPE1B": "RA---TAB", "CTYPE2B": "DEC--TAB"}, "alternate coordinates B"),
        ({"CPDIS1": "Lookup", "DP1.EXTVER": 1}, "distortion tables"),
        ({"CPDIS1": "TPD"}, "distortion polynomial"),
        ({"CTYPE3": "STOKES"}, "STOKES"),
        ({"CD1_3": 1e-5}, "along axis 3"),
    ],
)
def test_other_coordinates_are_named_as_lost(cards, words):
    (note,) = ci.write_cube("y.fits", ci.read_cube(save("x.fits", IMAGE, SKY | cards)))
    assert words in note and "-TAB" not in str(fits.getheader("y.fits"))


def test_the_shared_plate_solution():
    path = Path(os.environ.get("CONVINV_DATA", ""), "data/formats/awkward_2/plate_solution.fits")
    if not path.exists():
        pytest.skip("CONVINV_DATA lacks the file")
    assert ci.write_cube("y.fits", ci.read_cube(path)) == ()
    old, new = (WCS(fits.getheader(each)).all_pix2world(30, 9, 0) for each in (path, "y.fits"))
    np.testing.assert_allclose(new, old, rtol=0, atol=1e-9)
