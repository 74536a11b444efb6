import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from astropy_healpix import HEALPix

from miectorch import InputError, read_catalog
from miectorch.catalog import ExtinctionMap


def image(path, pixels, **cards):
    header = {
        "CTYPE1": "GLON-TAN",
        "CTYPE2": "GLAT-TAN",
        "CRVAL1": 160,
        "CRVAL2": -20,
        "CRPIX1": 3,
        "CRPIX2": 3,
        "CDELT1": -0.1,
        "CDELT2": 0.1,
    }
    fits.writeto(path, np.asarray(pixels, float), fits.Header(header | cards))
    return WCS(header)


def test_image_is_bilinear_with_blanks_and_edges_missing(tmp_path):
    pixels = np.add.outer(10 * np.arange(5.0), np.arange(6.0))
    pixels[0, 0], pixels[4, 5] = -7, np.nan
    wcs = image(tmp_path / "m.fits", pixels)
    dust = ExtinctionMap(tmp_path / "m.fits")
    found = dust(wcs.pixel_to_world([2.25, 0.5, 5, 4.2, 9, 0], [1.5, 0, 4, 4, 1, -0.4]).icrs)
    np.testing.assert_allclose(found, [17.25, 0.5, np.nan, 44, np.nan, 0], atol=1e-6)
    assert "assumed A_V" in dust.notes[0]


def test_a_map_in_another_unit_needs_a_scale(tmp_path):
    wcs = image(tmp_path / "m.fits", np.ones((5, 5)), BUNIT="E(B-V) mag")
    with pytest.raises(InputError, match="--map-scale"):
        ExtinctionMap(tmp_path / "m.fits")
    assert ExtinctionMap(tmp_path / "m.fits", 3.1)(wcs.pixel_to_world(2, 2)) == pytest.approx(3.1)


@pytest.mark.parametrize("order", ["ring", "nested"])
@pytest.mark.parametrize(("system", "frame"), [(None, "galactic"), ("C", "icrs")])
def test_healpix(order, system, frame, tmp_path):
    _, lat = HEALPix(16, order).healpix_to_lonlat(np.arange(12 * 16**2))
    meta = {"ORDERING": order.upper()} | ({"COORDSYS": system} if system else {})
    Table({"I": (2 + np.sin(lat).value).reshape(-1, 1024)}, meta=meta).write(tmp_path / "m.fits")
    places, dust = (
        SkyCoord([10, 200, 359.9], [-40, 5, 60], unit="deg", frame=frame),
        ExtinctionMap(tmp_path / "m.fits", 2),
    )
    np.testing.assert_allclose(dust(places.fk5), 2 * (2 + np.sin(np.radians([-40, 5, 60]))), atol=5e-3)
    assert bool(dust.notes) == (system is None)


def test_sources_off_a_map_are_reported_and_not_given_zero():
    table = {"ra": [1.0, 2, 3], "dec": [0.0, 0, 0], "pmra": [1.0] * 3, "pmdec": [1.0] * 3}
    catalog = read_catalog(table, extinction_map=lambda places: np.where(places.ra.deg < 2.5, 4.0, np.nan))
    np.testing.assert_array_equal(catalog.data["av_max"], [4, 4, np.nan])
    assert catalog.av_max[2] == 4 and "off the map" in catalog.warnings[0]
    both = read_catalog(table, extinction_map=lambda places: (places.ra.deg, 2 * places.ra.deg))
    assert (both.av_min.tolist(), both.av_max.tolist()) == ([1, 2, 3], [2, 4, 6])


def wavy(sky):
    x, y, z = sky.icrs.cartesian.xyz.value
    return 2 + np.sin(7 * x - 4 * y + 5 * z)


@pytest.mark.parametrize(("axis", "frame", "reference"), [("G", "galactic", 180.5), ("G", "galactic", 0.5), ("E", "barycentricmeanecliptic", 180.5)])  # fmt: skip
def test_an_all_sky_image_in_its_own_frame_and_across_its_seam(axis, frame, reference, tmp_path):
    y, x = np.indices((180, 360))
    values = wavy(SkyCoord(reference - 1.0 - x, y - 89.5, unit="deg", frame=frame))
    cards = {
        "CTYPE1": f"{axis}LON-CAR",
        "CTYPE2": f"{axis}LAT-CAR",
        "CRPIX1": reference,
        "CRPIX2": 90.5,
        "CDELT1": -1,
        "CDELT2": 1,
    }
    fits.writeto(tmp_path / "map.fits", values, fits.Header(cards | {"BUNIT": "A_V"}))
    sky = SkyCoord([179.8, 180.3, 359.7, 0.2, 250], [5, -20, 30, -3, 44], unit="deg", frame=frame)
    np.testing.assert_allclose(ExtinctionMap(tmp_path / "map.fits")(sky.icrs), wavy(sky), atol=0.01)


def test_a_partial_healpix_map_of_several_columns(tmp_path):
    pixels = np.arange(600, 2400)
    columns = {"PIXEL": pixels, "TAU353": np.full(1800, 1e-5), "EBV": np.full(1800, 0.5), "RADIANCE": np.ones(1800)}
    Table(columns, meta={"ORDERING": "RING", "NSIDE": 16, "COORDSYS": "C"}).write(tmp_path / "map.fits")
    sky = SkyCoord([10, 10], [0, 85], unit="deg")
    np.testing.assert_allclose(ExtinctionMap(tmp_path / "map.fits", 3.1)(sky), [1.55, np.nan])
    np.testing.assert_allclose(ExtinctionMap(tmp_path / "map.fits", 2, column="radiance")(sky)[0], 2)
    with pytest.raises(InputError, match="EBV.*--map-scale"):
        ExtinctionMap(tmp_path / "map.fits")
