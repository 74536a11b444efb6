"""Other surveys' ways to write a catalogue, a map or a list, each with the right values."""

import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS
from astropy_healpix import HEALPix

from miectorch import InputError, read_catalog
from miectorch.catalog import write_table
from miectorch.catalog.idlist import read_members
from miectorch.catalog.maps import ExtinctionMap

RNG, ROWS = np.random.default_rng(5), 80
ROW = np.arange(ROWS)
SOME, MEMBER = ROW % 8 == 1, ROW % 4 == 0


def draw(low, high):
    return RNG.uniform(low, high, ROWS).round(4)


T = {"ra": draw(130, 133), "dec": draw(50, 52), "pmra": draw(3, 30), "pmdec": draw(-20, -9), "parallax": draw(2, 4)}
T |= {"radial_velocity": draw(-30, 40), "G": draw(11, 18)}
REDNESS = draw(0.7, 2.2)
SLOPES = dict(
    U=1.6, u=2.2, v=1.8, B=1, g=0.6, BP=0.4, V=0.25, r=0.05, R=-0.15, i=-0.35, RP=-0.6, I=-0.55, z=-0.6, Y=-1, J=-1.3
)
T |= {band: (T["G"] + slope * REDNESS + draw(-0.03, 0.03)).round(4) for band, slope in SLOPES.items()}
T |= {f"{name}_error": draw(0.02, 0.2) for name in list(T)[2:]}
COLOR, CORRELATION, SKY = T["BP"] - T["RP"], draw(-0.5, 0.5), SkyCoord(T["ra"], T["dec"], unit="deg")


def true(*names):
    return {name: T[name] for name in names}


def with_errors(*names):
    return true(*names, *(f"{name}_error" for name in names))


def named(pattern, bands, case=str):
    return {pattern.format(case(band)): T[band] for band in bands}


def renamed(pattern, columns):
    return {pattern.format(name): values for name, values in columns.items()}


def filled(columns, fill=np.nan, rows=SOME):
    return {name: np.where(rows, fill, values) for name, values in columns.items()}


def fluxes(pattern, bands, zero_point):
    return {pattern.format(band): 10 ** (0.4 * (zero_point - T[band])) for band in bands}


PLACE, MOTION, BARE = true("ra", "dec"), with_errors("pmra", "pmdec", "parallax"), true("pmra", "pmdec", "parallax")
BASE, OLD = PLACE | MOTION, {name: values + 0.3 for name, values in MOTION.items()}
GAIA = {f"phot_{band.lower()}_mean_mag": T[band] for band in ("G", "BP", "RP")}
CAPITALS = {name.upper(): values for name, values in BASE.items()}
GALACTIC = {"GLON": SKY.galactic.l.deg.round(1), "GLAT": SKY.galactic.b.deg.round(1)}
SOURCE_ID = HEALPix(4096, "nested", frame="icrs").skycoord_to_healpix(SKY) * 2**35 + ROW


def errors_as(pattern, form=lambda role: T[f"{role}_error"]):
    return PLACE | BARE | {pattern.format(role): form(role) for role in BARE}


# fmt: off
KINDS = {
    "fluxes": (BASE | fluxes("flux_{}", "grJ", 16), dict.fromkeys("grJ")),
    "large fluxes": (BASE | fluxes("FLUX_{}", "BV", 22.5), dict.fromkeys("BV")),
    "small fluxes with errors": (BASE | GAIA | fluxes("FLUX_{}", "J", 9) | {"FLUX_ERROR_J": T["J_error"]}, {"J": None}),
    "fluxes under bare names": (BASE | GAIA | fluxes("{}", "J", 15) | true("J_error"), {"J": None}),
    "magnitudes called flux": (BASE | filled(named("FLUX_{}", "BVRI"), 99.0), filled(true(*"BVRI"))),
    "griz in capitals": (BASE | named("{}_MAG", "griz", str.upper), true(*"griz") | {"G": None}),
    "capitals beside Gaia's G": (BASE | GAIA | named("{}mag", "gri", str.upper), true("G", *"gri") | {"R": None}),
    "Gaia's G with Cousins": (BASE | named("{}mag", ["G", "BP", "RP", "R", "I"]), true("G", "R", "I")),
    "small letters": (BASE | named("{}mag", ["G", "BP", "RP", *"UBVRI"], str.lower), true("G", *"UBVRI") | {"g": None}),
    "G beside V alone": (CAPITALS | named("{}MAG", "GBVRI"), true(*"GBVRI")),
    "APASS in capitals": (CAPITALS | named("{}MAG", "BVgri", str.upper), true(*"BVgri")),
    "G beside its colour": (BASE | {"g_mag": T["G"], "bp_rp": COLOR, "Sigma": REDNESS}, true("G") | {"color": COLOR}),
    "dereddened": (BASE | {"Gmag_0": T["G"] - 1, "BP-RP_0": COLOR - 0.5, "Gmag": T["G"], "BP-RP": COLOR}, true("G") | {"color": COLOR}),
    "only dereddened": (BASE | {"Gmag": T["G"], "bp_rp_0": COLOR - 0.5}, {"color": None}),
    "older magnitudes": (renamed("{}_dr2", {name: each + 0.03 for name, each in GAIA.items()}) | renamed("{}_dr3", BASE | GAIA), true("G", "BP")),
    "older bands of the colour": ({"dr2_phot_bp_mean_mag": T["BP"] + 0.05, "dr2_phot_rp_mean_mag": T["RP"], "bp_rp": COLOR, "Gmag": T["G"]} | BASE, {"color": COLOR}),
    "older correlation": (renamed("{}_dr2", OLD | {"pmra_pmdec_corr": CORRELATION}) | BASE, MOTION | {"pmra_pmdec_corr": None}),
    "a join's one correlation": (PLACE | renamed("{}_1", MOTION) | {"pmra_pmdec_corr": CORRELATION}, {"pmra_pmdec_corr": CORRELATION}),
    "patchy motions": (PLACE | filled(OLD, rows=ROW > 50) | renamed("{}_gaia", MOTION), MOTION),
    "motions without errors": (PLACE | {name: OLD[name] for name in BARE} | renamed("dr3_{}", MOTION), MOTION),
    "cosine": (BASE | {"pmra": T["pmra"] / np.cos(SKY.dec.rad), "pmRA*": T["pmra"]}, MOTION),
    "hours beside l and b": (BASE | GALACTIC | {"ra": T["ra"] / 15}, PLACE),
    "hours beside degrees": (BASE | {"ra": T["ra"] / 15, "_RAJ2000": T["ra"]}, PLACE),
    "hours beside Gaia's ids": (BASE | {"ra": T["ra"] / 15, "source_id": SOURCE_ID}, PLACE),
    "hours by name": (MOTION | {"ra_hours": T["ra"] / 15, "dec": T["dec"]}, PLACE),
    "radians by name": (MOTION | {"ra_rad": SKY.ra.rad, "dec_rad": SKY.dec.rad}, PLACE),
    "radians beside l and b": (MOTION | GALACTIC | {"ra": SKY.ra.rad, "dec": SKY.dec.rad}, PLACE),
    "degrees called radians": (MOTION | {"RArad": T["ra"], "DErad": T["dec"]}, PLACE),
    "1950 by name": (MOTION | {"RAB1950": SKY.fk4.ra.deg, "DEB1950": SKY.fk4.dec.deg}, PLACE),
    "uvby": (BASE | {"umag": T["u"], "vmag": T["v"], "bmag": T["B"], "ymag": T["V"], "Jmag": T["J"], "m1": REDNESS, "c1": REDNESS}, dict.fromkeys("uVBy")),
    "uvby alone": (BASE | {"vmag": T["v"], "bmag": T["B"], "ymag": T["V"]}, dict.fromkeys("VBy")),
    "V with b-y": (BASE | {"Vmag": T["V"], "b-y": REDNESS / 2, "v-b": REDNESS}, true("V") | {"color": None}),
    "SkyMapper's v": (BASE | named("{}mag", "uvgri"), true(*"gri") | {"V": None}),
    "Johnson's small v": (BASE | named("{}mag", "BVgri", str.lower), true(*"BVgri")),
    "velocity of 99": (BASE | filled(with_errors("radial_velocity"), 99.99), filled(true("radial_velocity"))),
    "99 without errors": (PLACE | filled(BARE, -99.0), filled(BARE)),
    "a lone 99": (PLACE | filled(BARE, 99.0, ROW == 3), filled(true("pmra"), 99.0, ROW == 3)),
    "few errors": (BASE | true("V", "J") | filled(true("J_error"), rows=ROW > 9), true("J")),
    "errors after the name": (errors_as("{}e"), MOTION),
    "errors with d": (errors_as("d{}"), MOTION),
    "inverse variances": (errors_as("ivar_{}", lambda role: T[f"{role}_error"] ** -2), MOTION),
    "variances": (errors_as("{}_var", lambda role: T[f"{role}_error"] ** 2), MOTION),
    "over the error": (errors_as("{}_over_error", lambda role: T[role] / T[f"{role}_error"]), MOTION),
    "a distance is no error": (PLACE | BARE | {"d_parallax": 1000 / T["parallax"]}, {"parallax_error": np.full(ROWS, 0.3)}),
    "suffix": (renamed("{}_mytable", BASE | GAIA), BASE | true("G")),
    "prefix": (renamed("g3_{}", BASE | GAIA), BASE | true("G")),
    "release with a suffix": (renamed("{}_gaia_edr3", BASE | GAIA), BASE | true("G")),
    "surveys' bands": (BASE | {"sdss_gmag": T["g"], "Vmag_apass": T["V"], "2MASS_Jmag": T["J"], "e_2MASS_Jmag": T["J_error"], "gaia_gmag": T["G"]}, true("g", "V", "G", "J", "J_error")),
    "Gaia's pattern": (BASE | GAIA | named("phot_{}_mean_mag", "riYJ", str.lower), true("G", *"riYJ")),
}
# fmt: on


def holds(catalog, expected):
    for name, values in expected.items():
        if values is None:
            assert name not in catalog.data, name
        else:
            np.testing.assert_allclose(catalog.data[name], values, atol=2e-4, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
def test_columns(kind):
    holds(read_catalog(KINDS[kind][0], gaia_corrections=False), KINDS[kind][1])


@pytest.mark.parametrize(
    ("kind", "cause"), [("cosine", "cosine"), ("hours beside l and b", "hours"), ("few errors", "without an error")]
)
def test_a_doubtful_reading_is_a_warning(kind, cause):
    assert cause in " ".join(read_catalog(KINDS[kind][0]).warnings)


@pytest.mark.parametrize("name", ["rv_apogee", "GES_Vrad", "v_los", "RVgalah", "speed (km/s)"])
def test_a_velocity_of_unknown_name_is_listed(name):
    assert name in read_catalog(BASE | {name: T["radial_velocity"]}).left_out


@pytest.mark.parametrize("how", ["votable", "fits", "primary", "description", "ecsv", "epoch"])
def test_another_equinox(tmp_path, how):
    sky = {"fits": SKY.transform_to(FK5(equinox="J1975")), "epoch": SKY}.get(how, SKY.fk4)
    table, path = Table({"RA": sky.ra.deg, "DEC": sky.dec.deg} | MOTION), tmp_path / "catalog"
    if how == "votable":
        file = votable.from_table(table)
        file.coordinate_systems.append(votable.tree.CooSys(ID="only", system="eq_FK4"))
        file.to_xml(str(path))
    elif how in ("fits", "primary"):
        hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(table)])
        hdus[how == "fits"].header.update({"RADESYS": "FK5", "EQUINOX": 1975.0} if how == "fits" else {"EQUINOX": 1950})
        hdus.writeto(path)
    else:
        told = {"description": "Right ascension (B1950)", "epoch": "Right ascension (J2000) at epoch 1950.0"}
        table["RA"].description, table.meta = told.get(how), {"equinox": "B1950"} if how == "ecsv" else {}
        table.write(path, format="ascii.ecsv")
    holds(catalog := read_catalog(path), PLACE)
    assert ("equinox" in " ".join(catalog.warnings)) == (how != "epoch")


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits"])
def test_an_id_may_start_with_a_hash(tmp_path, suffix):
    ids = [f"#{number}" for number in ROW]
    write_table(read_catalog({"id": ids} | BASE).to_table(), path := tmp_path / f"read{suffix}")
    assert list(read_catalog(path).data["id"]) == ids
    if suffix == ".ecsv":
        assert list(Table.read(path)["id"]) == ids


def test_no_masked_array_leaves_the_reader():
    columns = {"source_id": SOURCE_ID} | BASE | GAIA | with_errors("radial_velocity")
    table = Table(
        {name: MaskedColumn(values, mask=np.roll(SOME, index)) for index, (name, values) in enumerate(columns.items())}
    )
    catalog = read_catalog(table, extinction_map=lambda sky: np.ma.masked_less(sky.dec.deg - 50, 1))
    assert {type(values) for values in catalog.data.values()} == {np.ndarray}


# Maps
GRID = HEALPix(16, "ring", frame="galactic")
AXES = dict(
    CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=131.5, CRVAL2=51, CRPIX1=20, CRPIX2=20, CDELT1=-0.1, CDELT2=0.1
)


def dust(sky):
    return 2 + np.sin(sky.icrs.dec.rad)


PIXELS, IMAGE = (
    dust(GRID.healpix_to_skycoord(np.arange(GRID.npix))),
    dust(WCS(AXES).pixel_to_world(*np.mgrid[:40, :40][::-1])),
)


def healpix(path, columns, first=(), **header):
    table = fits.BinTableHDU(Table(columns), fits.Header({"ORDERING": "RING", "NSIDE": 16} | header))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(dict(first))), table]).writeto(path / "map.fits")
    return path / "map.fits"


def images(path, planes, first=(), **header):
    hdus = [fits.ImageHDU(data, fits.Header(AXES | header), name) for name, data in planes.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(dict(first))), *hdus]).writeto(path / "map.fits")
    return path / "map.fits"


EQUATORIAL = dust(HEALPix(16, "ring", frame="icrs").healpix_to_skycoord(np.arange(GRID.npix)))
RIGHT_MAPS = {
    "error first": lambda path: healpix(path, {"AV_STD": PIXELS / 9, "AV_16": PIXELS / 2, "AV_50": PIXELS}),
    "unnamed beside its error": lambda path: healpix(path, {"SIGMA": PIXELS / 9, "MAP": PIXELS}),
    "error image first": lambda path: images(path, {"UNCERTAINTY": IMAGE / 9, "DATA": IMAGE}),
    "frame in another card": lambda path: healpix(path, {"AV": EQUATORIAL}, COORDTYP="EQUATORIAL"),
    "frame in the primary": lambda path: healpix(path, {"AV": EQUATORIAL}, {"COORDSYS": "C"}),
    "A_V from E(B-V)": lambda path: images(path, {"MAP": IMAGE}, COMMENT="A_V, as 3.1 E(B-V)", OBJECT="Taurus"),
}
REFUSED_MAPS = {
    "NSIDE": lambda path: healpix(path, {"AV": np.outer(PIXELS, np.arange(16))}),
    "AV_100, AV_500": lambda path: healpix(path, {"AV_100": PIXELS / 2, "AV_500": PIXELS}),
    "A_K": lambda path: images(path, {"MAP": IMAGE}, BUNIT="mag", BTYPE="A_K"),
    "EBV": lambda path: images(path, {"EBV": IMAGE}),
    r"E\(B-V\)": lambda path: healpix(path, {"T": PIXELS}, {"COMMENT": "A map of E(B-V)"}),
}


@pytest.mark.parametrize("kind", RIGHT_MAPS)
def test_maps(tmp_path, kind):
    np.testing.assert_allclose(ExtinctionMap(RIGHT_MAPS[kind](tmp_path))(SKY), dust(SKY), atol=0.01)


@pytest.mark.parametrize("cause", REFUSED_MAPS)
def test_a_map_that_would_be_misread_is_refused(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        ExtinctionMap(REFUSED_MAPS[cause](tmp_path))


@pytest.mark.parametrize(
    ("fill", "header"), [(-999, {}), (-1, {}), (-32768, {}), (99.99, {}), (9999, {}), (0, {"BLANK": 0})]
)
@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")
def test_a_fill_is_off_the_map(tmp_path, fill, header):
    path = images(tmp_path, {"AV": np.where(np.arange(40)[:, None] < 20, fill, IMAGE).astype("f4")}, **header)
    found = ExtinctionMap(path)(SKY)
    assert np.isnan(found[T["dec"] < 51]).all() and np.allclose(
        found[T["dec"] > 51.2], dust(SKY)[T["dec"] > 51.2], atol=0.01
    )


# Lists
CHANCE = np.where(MEMBER, draw(0.6, 1), draw(0, 0.4))
LISTS = {
    "fill of -1": filled({"Pmemb": CHANCE}, -1),
    "fill of 9.99": filled({"prob": CHANCE}, 9.99),
    "fill of 999 among per cent": filled({"probability": 100 * CHANCE}, 999),
    "only 0 and 99 per cent": {"prob": 99 * MEMBER},
    "flags with -1": {"member": np.where(MEMBER, 1, -1)},
    "a clustering's labels": {"label": np.where(MEMBER, 0, -1)},
    "populations from 0": {"population": np.where(MEMBER, ROW % 3, -1)},
    "a word": {"population": np.where(MEMBER, "A", "field")},
    "a status": {"status": np.where(MEMBER, "member", "non-member")},
    "suffix": {"e_pmem_final": 1 - CHANCE, "pmem_final": CHANCE},
    "prefix": {"hdbscan_prob": CHANCE, "prob_binary": 1 - CHANCE},
}


@pytest.mark.parametrize("kind", LISTS)
def test_lists(tmp_path, kind):
    Table({"source_id": SOURCE_ID} | LISTS[kind]).write(path := tmp_path / "list.csv")
    assert set(np.concatenate(read_members(path))) == set(SOURCE_ID[MEMBER].astype(str))


def test_probabilities_that_cannot_be_understood_are_refused(tmp_path):
    Table({"source_id": SOURCE_ID, "prob": np.log(CHANCE)}).write(path := tmp_path / "list.csv")
    with pytest.raises(InputError, match="'prob'"):
        read_members(path)
