"""The ADQL for a cone of Gaia, joined to 2MASS. Nothing but numbers is ever put into it."""

import textwrap

from ...errors import InputError

GAIA_ARCHIVE = "https://gea.esac.esa.int/tap-server/tap"
_IN_EVERY_RELEASE = [
    "source_id",
    "ref_epoch",
    "ra",
    "dec",
    "parallax",
    "parallax_error",
    "pmra",
    "pmra_error",
    "pmdec",
    "pmdec_error",
    "parallax_pmra_corr",
    "parallax_pmdec_corr",
    "pmra_pmdec_corr",
    "phot_g_mean_mag",
    "phot_g_mean_flux_over_error",
    "phot_bp_mean_mag",
    "phot_bp_mean_flux_over_error",
    "phot_rp_mean_mag",
    "phot_rp_mean_flux_over_error",
    "radial_velocity",
    "radial_velocity_error",
]
GAIA_COLUMNS = [
    *_IN_EVERY_RELEASE,
    "ruwe",
    "nu_eff_used_in_astrometry",
    "pseudocolour",
    "ecl_lat",
    "phot_bp_rp_excess_factor",
    "grvs_mag",
    "rv_template_teff",
]
"""Those of DR3."""
TWOMASS_COLUMNS = ["j_m", "j_msigcom", "h_m", "h_msigcom", "ks_m", "ks_msigcom", "ph_qual"]
RELEASES = {
    "dr2": _IN_EVERY_RELEASE,
    "dr3": GAIA_COLUMNS,
    "dr4": [*_IN_EVERY_RELEASE, "ruwe", "tentative_parallax_bias", "unreliable_astrometry", "unreliable_g_photometry"],
}
DR4_IS_A_DRAFT = (
    "Gaia DR4 was announced for December 2026, and this query follows only a draft of its data model. It has not been "
    "tried on the archive, and it brings no 2MASS magnitudes. If it is refused, mend the query from --query-only."
)
_BEST_NEIGHBOURS = {"dr2": "gaiadr2.tmass_best_neighbour", "dr3": "gaiadr3.tmass_psc_xsc_best_neighbour"}
_WIDEST = 90.0  # deg


def _in_cone(ra: float, dec: float, radius: float, release: str) -> tuple[str, str]:
    """The clauses FROM and WHERE."""
    if not 0 < radius <= _WIDEST:
        raise InputError(f"The radius must be above 0 and at most {_WIDEST:g} degrees, not {radius:g}.")
    if release not in RELEASES:
        raise InputError(f"The release must be one of {', '.join(RELEASES)}, not {release!r}.")
    circle = ", ".join(f"{float(each):.6f}" for each in (ra, dec, radius))
    return (
        f"FROM gaia{release}.gaia_source AS gaia",
        f"WHERE 1 = CONTAINS(POINT('ICRS', gaia.ra, gaia.dec), CIRCLE('ICRS', {circle}))\n  AND gaia.pmra IS NOT NULL",
    )


def cone_query(ra: float, dec: float, radius: float, release: str = "dr3") -> str:
    """Every source with a proper motion within `radius` of a place, all in degrees. `release` is dr2, dr3 or dr4.

    >>> "CIRCLE" in cone_query(56.13, 32.16, radius=1.0)
    True
    """
    source, condition = _in_cone(ra, dec, radius, release)
    columns = [f"gaia.{name}" for name in RELEASES[release]]
    joins = []
    if release == "dr2":
        columns.append("quality.ruwe")
        joins.append("LEFT OUTER JOIN gaiadr2.ruwe AS quality ON quality.source_id = gaia.source_id")
    if release in _BEST_NEIGHBOURS:
        columns += [f"tmass.{name}" for name in TWOMASS_COLUMNS]
        joins += [
            # Mates share one 2MASS source. Each would get the light of the blend, which mimics a disc.
            f"LEFT OUTER JOIN {_BEST_NEIGHBOURS[release]} AS best",
            "  ON best.source_id = gaia.source_id AND best.number_of_mates = 0",
            # The best neighbour's own id gives one 2MASS source; tmass_psc_xsc_join would add its suspected duplicates.
            "LEFT OUTER JOIN gaiadr1.tmass_original_valid AS tmass ON tmass.designation = best.original_ext_source_id",
        ]
    selection = textwrap.fill(f"SELECT {', '.join(columns)}", 100, subsequent_indent="  ")
    return "\n".join([selection, source, *joins, condition])


def count_query(ra: float, dec: float, radius: float, release: str = "dr3") -> str:
    """The number of sources that `cone_query` must give."""
    return "\n".join(["SELECT COUNT(*) AS n_sources", *_in_cone(ra, dec, radius, release)])
