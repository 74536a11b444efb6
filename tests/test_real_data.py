"""Checks on public files that are not part of the project. They skip when those are absent."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import miectorch
from miectorch.catalog import ExtinctionMap


@pytest.mark.parametrize(
    ("name", "rows", "first"),
    [
        ("formats/dance_pleiades_vizier.csv", 785, {"ra": 57.491859, "pmra": -14.74, "K": 6.514}),
        ("formats/dance_sentinels.csv", 157, {"pmdec": -24.966, "u": np.nan, "Ks_error": 0.05}),
        ("formats/gaia_dr2_archive.vot", 310, {"id": 69985637392346496}),
        ("formats/gaia_dr3_archive.ecsv", 5, {"G_error": 1.0857362 / 290.29507}),
        ("formats/gaia_edr3_vizier.csv", 1272, {"color": 3.4261, "color_error": 0.1867}),
        ("formats/praesepe_cds.dat", 893, {"dec": 19.51182, "pmra_error": 4.2, "K_error": 0.048}),
        ("formats/praesepe_cds.fits", 893, {"dec": 19.51182, "pmra_error": 4.2, "K_error": 0.048}),
        ("formats/vizier_pipes.tsv", 5378, {"ra": 64.87461, "parallax": 20.866}),
        ("pleiades_uncut.csv.gz", 257_233, {"color": 1.286472}),
    ],
)
def test_reads(real, name, rows, first):
    catalog = miectorch.read_catalog(
        real / name, gaia_quality=False, gaia_corrections=False
    )  # as the file has it, faint BP included
    assert len(catalog) == rows
    assert {key: catalog.data[key][0] for key in first} == pytest.approx(first, rel=1e-6, nan_ok=True)


def test_perseus_map(real):
    found = ExtinctionMap(real / "maps" / "perseus_av.fits")(
        SkyCoord([56.14, 52.29, 56.75], [32.16, 31.31, 24.12], unit="deg")
    )
    np.testing.assert_allclose(found, [5.1, 9.3, np.nan], atol=0.3)


@pytest.mark.parametrize(("name", "recall", "unlisted"), [("pleiades.dat", 99, 1.5), ("m67.csv", 99, 6)])
def test_published_members(real, name, recall, unlisted):
    labels = Table.read(real / f"{name.split('.')[0]}.labels.csv")
    members = miectorch.fit(real / name, method="laplace", threads=1).members
    # The published lists leave out sources with a high RUWE, which the fit keeps with wider errors.
    p, bright = members["p_member"], (labels["bright"] == 1) & ~np.asarray(members.columns.get("high_ruwe", False))
    assert miectorch.evaluate(p, labels["sure"]).tpr >= recall
    assert miectorch.evaluate(p[bright], labels["listed"][bright]).cr <= unlisted


def test_the_members_of_rho_ophiuchi_are_young_stars(real):
    """Its halo reaches into Upper Scorpius, whose stars are on the association's lists and not on the cloud's."""
    if not (lists := real.parent / "associations" / "sco_cen_list.labels.csv.gz").exists():
        pytest.skip("the lists of Scorpius-Centaurus are not part of the project")
    labels = Table.read(real / "rho_oph.labels.csv")
    members = miectorch.fit(real / "rho_oph.vot", method="laplace", threads=1).members
    in_association = np.isin(members["id"].astype(np.int64), Table.read(lists, format="ascii.csv")["source_id"])
    p, bright, listed = members["p_member"], labels["bright"] == 1, (labels["listed"] == 1) | in_association
    assert miectorch.evaluate(p, labels["sure"]).tpr >= 91
    assert miectorch.evaluate(p[bright], listed[bright]).cr <= 9
