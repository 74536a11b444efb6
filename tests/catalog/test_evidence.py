"""Columns that a name alone would misread, each with the right values."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from miectorch import InputError, read_catalog
from miectorch.catalog import write_table

RNG, ROWS = np.random.default_rng(0), 40
SOME = np.arange(ROWS) % 5 == 1


def draw(low, high):
    return RNG.uniform(low, high, ROWS).round(4)


TRUE = {"ra": draw(40, 42), "dec": draw(-1, 1), "pmra": draw(3, 9), "pmdec": draw(-20, -9), "parallax": draw(2, 4)}
TRUE |= {"radial_velocity": draw(-30, 40), "G": draw(11, 18)}
TRUE |= {
    band: (TRUE["G"] + shift + draw(0, 0.4)).round(4) for band, shift in dict(BP=0.5, RP=-1, J=-2, K=-3, V=0.2).items()
}
TRUE |= {f"{name}_error": draw(0.02, 0.2) for name in list(TRUE)[2:]}
COLOR = TRUE["BP"] - TRUE["RP"]
BASE = {name: TRUE[name] for name in TRUE if name.startswith(("ra", "dec", "pm", "par")) and "radial" not in name}
SKY = SkyCoord(
    TRUE["ra"] * u.deg,
    TRUE["dec"] * u.deg,
    pm_ra_cosdec=TRUE["pmra"] * u.mas / u.yr,
    pm_dec=TRUE["pmdec"] * u.mas / u.yr,
)
HMS, DMS = SKY.ra.hms, SKY.dec.signed_dms
PM = {name: TRUE[name] for name in ("pmra", "pmdec")}


def without(values, fill=np.nan):
    return np.where(SOME, fill, values)


def holds(catalog, expected):
    for name, values in expected.items():
        if values is None:
            assert name not in catalog.data or np.isnan(catalog.data[name]).all(), name
        else:
            np.testing.assert_allclose(catalog.data[name], values, atol=2e-4, err_msg=name)


# fmt: off
KINDS = {
    "reddening": ({"Gmag": TRUE["G"], "BP-RP": COLOR, "E(BP-RP)": draw(0.5, 1)}, {"color_error": np.full(ROWS, 0.02 * 2**0.5)}),
    "two rpmags": ({"RPmag": TRUE["RP"], "BPmag": TRUE["BP"], "gpmag": TRUE["V"], "rpmag": TRUE["G"]}, {"RP": TRUE["RP"], "r": TRUE["G"]}),
    "another g's error": ({"phot_g_mean_mag": TRUE["G"], "phot_g_mean_flux_over_error": 1.085736 / TRUE["G_error"], "g_ps1": TRUE["V"], "g_err": draw(1, 2)}, {"G_error": TRUE["G_error"]}),
    "two surveys": ({"j_m": TRUE["J"], "j_msigcom": TRUE["J_error"], "jAperMag3": TRUE["J"] + 1, "jAperMag3Err": draw(1, 2)}, {"J": TRUE["J"], "J_error": TRUE["J_error"]}),
    "sparse survey": ({"J": np.where(SOME, TRUE["J"] + 1, np.nan), "Jmag_2": TRUE["J"], "e_Jmag_2": TRUE["J_error"]}, {"J": TRUE["J"], "J_error": TRUE["J_error"]}),
    "zeros": ({"Jmag": without(TRUE["J"], 0), "pmra": without(TRUE["pmra"], 0), "pmra_error": without(TRUE["pmra_error"], 0)}, {"J": without(TRUE["J"]), "pmra": without(TRUE["pmra"])}),
    "a real zero": ({"pmra": without(TRUE["pmra"], 0)}, {"pmra": without(TRUE["pmra"], 0)}),
    "a mass": ({"Jmag": TRUE["J"], "k2_mass": draw(0.2, 1.3)}, {"K": None}),
    "velocities": ({"Gmag": TRUE["G"], **{name: draw(3, 30) for name in ("U", "V", "W", "e_U", "e_V", "e_W")}}, {"U": None, "V": None}),
    "absolute": ({"GMAG": TRUE["G"] - 8, "Gmag": TRUE["G"]}, {"G": TRUE["G"]}),
    "one instrument": ({f"{band}mag": TRUE[band] for band in ("G", "BP", "RP", "J", "K")}, {"color": COLOR}),
    "limit flags": ({"Jmag": TRUE["J"], "l_Jmag": np.where(SOME, ">", ""), "Kmag": np.where(SOME, "<15", TRUE["K"].astype(str))}, {"J": without(TRUE["J"]), "K": without(TRUE["K"])}),
    "quality letters": ({"j_m": TRUE["J"], "k_m": TRUE["K"], "ph_qual": np.where(SOME, "AAU", "ABA")}, {"J": TRUE["J"], "K": without(TRUE["K"])}),
    "blank errors": ({"w4mpro": TRUE["K"], "w4sigmpro": np.full(ROWS, np.nan)}, {"W4": None}),
    "simbad": ({"FLUX_V": TRUE["V"], "FLUX_ERROR_V": TRUE["V_error"], "FLUX_J": TRUE["J"]}, {"V": TRUE["V"], "V_error": TRUE["V_error"], "J": TRUE["J"]}),
    "colour from fluxes": ({"Gmag": TRUE["G"], "bp_rp": COLOR, "RFBP": 1.085736 / TRUE["BP_error"], "RFRP": 1.085736 / TRUE["RP_error"]}, {"color_error": np.hypot(TRUE["BP_error"], TRUE["RP_error"])}),
    "faint BP": ({"Gmag": TRUE["G"], "BPmag": without(TRUE["BP"], 20.6), "RPmag": TRUE["RP"]}, {"BP": without(TRUE["BP"]), "color": TRUE["G"] - TRUE["RP"]}),
    "metres a second": ({"RV": 1000 * TRUE["radial_velocity"], "e_RV": 1000 * TRUE["radial_velocity_error"]}, {name: TRUE[name] for name in ("radial_velocity", "radial_velocity_error")}),
    "no velocities": ({"RV": np.full(ROWS, np.nan)}, {"radial_velocity": None}),
    "the law's R_V": ({"Rv": draw(2.8, 4)}, {"radial_velocity": None}),
}
ONE_PROCESS = {
    "spectral index": {"alpha": draw(-2, 1), "_RAJ2000": TRUE["ra"], "_DEJ2000": TRUE["dec"]} | PM,
    "cross-match": {"ra_1": TRUE["ra"], "dec_1": TRUE["dec"], "ra_2": TRUE["ra"] + 1e-5, "dec_2": TRUE["dec"], "pmra_dr2": draw(0, 1), "pmra_dr3": PM["pmra"], "pmdec_dr2": draw(0, 1), "pmdec_dr3": PM["pmdec"]},
    "split position": {"RAh": HMS.h, "RAm": HMS.m, "RAs": HMS.s, "DE-": np.where(DMS.sign < 0, "-", "+"), "DEd": DMS.d, "DEm": DMS.m, "DEs": DMS.s} | PM,
    "galactic": {"ra": TRUE["ra"], "dec": TRUE["dec"], "pml": SKY.galactic.pm_l_cosb.value, "pmb": SKY.galactic.pm_b.value},
}
# fmt: on


@pytest.mark.parametrize("kind", KINDS)
def test_a_misleading_column(kind):
    holds(read_catalog(BASE | KINDS[kind][0]), KINDS[kind][1])


@pytest.mark.parametrize("kind", ONE_PROCESS)
def test_positions_and_motions_in_other_forms(kind):
    holds(read_catalog(ONE_PROCESS[kind]), {name: TRUE[name] for name in ("ra", "dec", "pmra", "pmdec")})


def test_conflicting_evidence_is_refused_and_what_is_left_out_is_explained(cli, tmp_path):
    with pytest.raises(InputError, match="'pmra_1' and 'pmra_2'.*--column pmra"):
        read_catalog({"pmra_1": TRUE["pmra"], "pmra_2": draw(0, 1), "pmdec": TRUE["pmdec"]})
    table = Table(BASE | {"Gmag": TRUE["G"], "J": draw(0, 30), "NUVmag": TRUE["V"], "ruwe": without(draw(0.9, 1.2), 3)})
    table["J"].description = "Jacobi velocity"
    table.write(tmp_path / "t.vot", format="votable")
    _, out, _ = cli("inspect", tmp_path / "t.vot")
    assert (
        "J: its description says 'velocity'" in out
        and "NUVmag: its name is not known" in out
        and "8 rows have a RUWE" in out
    )


def test_ucds_name_what_the_names_do_not(tmp_path):
    table = Table({"a": TRUE["pmra"], "b1": TRUE["pmdec"], "c": TRUE["pmra_error"]})
    for name, ucd in zip(table.colnames, ("pos.pm;pos.eq.ra", "pos.pm;pos.eq.dec", "stat.error;pos.pm;pos.eq.ra")):
        table[name].meta["ucd"] = ucd
    table.write(tmp_path / "t.vot", format="votable")
    holds(read_catalog(tmp_path / "t.vot"), PM | {"pmra_error": TRUE["pmra_error"]})


def test_own_names_offsets_and_ids():
    table = BASE | {"phot_g_mean_mag": TRUE["G"], "j_m": TRUE["J"], "jAperMag3": TRUE["V"], "zpt": np.full(ROWS, -0.03)}
    table |= {"ID": np.ones(ROWS, int), "name": np.arange(ROWS)}
    catalog = read_catalog(table, color="phot_g_mean_mag-jAperMag3", bands="phot_g_mean_mag", parallax_offset="zpt")
    holds(catalog, {"color": TRUE["G"] - TRUE["V"], "parallax": TRUE["parallax"] + 0.03, "id": np.arange(ROWS)})
    holds(read_catalog(table, catalog.config), {"color": TRUE["G"] - TRUE["V"]})
    rounded = read_catalog(BASE | {"id": [f"{3e18 + 1024 * row:.1f}" for row in range(ROWS)]})
    repeated = read_catalog({name: np.tile(values, 2) for name, values in BASE.items()})
    assert (
        "rounds" in rounded.warnings[0]
        and "40 rows have the position and motion of an earlier row" in repeated.warnings[0]
    )


def text_rows(columns, separator):
    return [separator.join(map(str, row)).replace("nan", "null") for row in (columns, *zip(*columns.values()))]


@pytest.mark.parametrize("form", ["vot", "tsv", "fits"])
def test_the_table_with_proper_motions_is_chosen(form, tmp_path):
    path, tables = tmp_path / "file", [Table({"Cluster": np.arange(99), "ra": np.ones(99)}), Table(BASE)]
    if form == "vot":
        document = votable.from_table(tables[0])
        document.resources.append(votable.from_table(tables[1]).resources[0])
        document.to_xml(str(path))
    elif form == "fits":
        fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(path)
    else:
        path.write_text(
            "\n".join(
                line
                for index, each in enumerate(tables)
                for line in (f"#Table\tt{index}:", *text_rows(dict(each), "\t"))
            )
        )
    holds(read_catalog(path), BASE)
    assert len(read_catalog(path, table=1)) == 99
    with pytest.raises(InputError, match="no table 'other'"):
        read_catalog(path, table="other")


def test_latex_nulls_in_ecsv_and_dashes_in_fits(tmp_path):
    cells = {"ra": TRUE["ra"], "pmra": [rf"${a} \pm {b}$" for a, b in zip(TRUE["pmra"], TRUE["pmra_error"])]}
    cells["pmdec"] = without([f"$-${-each}" for each in TRUE["pmdec"]], r"\nodata")
    (tmp_path / "t.tex").write_text(
        "\\begin{tabular}{rrr}\\hline\n" + " \\\\\n".join(text_rows(cells, " & ")) + "\n\\end{tabular}"
    )
    gaps = PM | {"pmdec": without(TRUE["pmdec"])}
    holds(read_catalog(tmp_path / "t.tex"), gaps | {"pmra_error": TRUE["pmra_error"]})
    types = [f"# - {{name: {name}, datatype: float64}}" for name in gaps]
    (tmp_path / "t.ecsv").write_text("\n".join(["# %ECSV 1.0", "# ---", "# datatype:", *types, *text_rows(gaps, " ")]))
    holds(read_catalog(tmp_path / "t.ecsv"), gaps)
    columns = [fits.Column(name, "F9.4", array=np.nan_to_num(values, nan=-111)) for name, values in gaps.items()]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "t.fits")
    (tmp_path / "t.fits").write_bytes((tmp_path / "t.fits").read_bytes().replace(b"-111.0000", b"      ---"))
    holds(read_catalog(tmp_path / "t.fits"), gaps)


NAMES = {
    "ra": ["ra", "RA_ICRS", "RAJ2000"], "dec": ["dec", "DE_ICRS", "DEJ2000"], "pmra": ["pmra", "pmRA", "mu_alpha"],
    "pmdec": ["pmdec", "pmDE"], "parallax": ["parallax", "Plx"], "radial_velocity": ["radial_velocity", "RV", "Vrad"],
    "G": ["phot_g_mean_mag", "Gmag"], "BP": ["phot_bp_mean_mag", "BPmag"], "RP": ["phot_rp_mean_mag", "RPmag"],
    "J": ["j_m", "Jmag", "J"], "K": ["Kmag", "k_m"],
}  # fmt: skip
UNITS = {
    "pmra": ["mas/yr", "arcsec/yr", "deg/yr"],
    "parallax": ["mas", "arcsec"],
    "radial_velocity": ["km/s", "m/s"],
    "ra": ["deg", "hourangle", "rad"],
}
DECOYS = {
    "alpha": draw(-2, 1),
    "k2_mass": draw(0.2, 1),
    "E(BP-RP)": draw(0, 1),
    "EBV": draw(0, 1),
    "b": draw(5, 9),
    "recno": np.arange(ROWS),
    "AG": draw(0, 2),
    "z": draw(0, 0.1),
}


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")  # on units that a standard lacks
@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_naming_unit_order_and_format_gives_the_same_values(tmp_path_factory, data):
    form, tag = (
        data.draw(st.sampled_from(["csv", "ecsv", "fits", "vot", "parquet", "h5"])),
        data.draw(st.sampled_from(["", "", "_1", "_x"])),
    )
    table = Table({name: DECOYS[name] for name in data.draw(st.lists(st.sampled_from(list(DECOYS)), unique=True))})
    for role, names in NAMES.items():
        name, kinds = data.draw(st.sampled_from(names)), UNITS.get(role, [""])
        unit, own = data.draw(st.sampled_from(kinds)), tag * (role[0].islower())
        unit = "deg" if unit == "hourangle" and form in ("fits", "vot") else unit
        factor, suffix = u.Unit(kinds[0]).to(unit), f" ({unit})" * (form == "csv" and bool(unit))
        error = data.draw(st.sampled_from(["e_{}", "{}_error", "{}_err"])).format(name)
        for column, key in ((name, role), (error, f"{role}_error"))[: 1 + (f"{role}_error" in TRUE)]:
            table[column + own + suffix] = Table.Column(TRUE[key] * factor, unit=unit or None)
    path = tmp_path_factory.getbasetemp() / f"any.{form}"
    write_table(table[data.draw(st.permutations(table.colnames))], path)
    catalog = read_catalog(path, gaia_corrections=False)
    holds(catalog, {name: values for name, values in TRUE.items() if name[0] != "V"} | {"color": COLOR})
    assert set(catalog.bands) == {"G", "BP", "RP", "J", "K"}
