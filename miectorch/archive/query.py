"""The ADQL for a cone of Gaia DR3, joined to 2MASS. Nothing but numbers is ever put into it."""

import textwrap

from ..errors import InputError

GAIA_ARCHIVE = "https://gea.esac.esa.int/tap-server/tap"
GAIA_COLUMNS = [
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
    "ruwe",
    "nu_eff_used_in_astrometry",
    "pseudocolour",
    "ecl_lat",
    "phot_g_mean_mag",
    "phot_g_mean_flux_over_error",
    "phot_bp_mean_mag",
    "phot_bp_mean_flux_over_error",
    "phot_rp_mean_mag",
    "phot_rp_mean_flux_over_error",
    "phot_bp_rp_excess_factor",
    "radial_velocity",
    "radial_velocity_error",
]
TWOMASS_COLUMNS = ["j_m", "j_msigcom", "h_m", "h_msigcom", "ks_m", "ks_msigcom", "ph_qual"]
_WIDEST = 90.0  # deg


def cone_query(ra: float, dec: float, radius: float) -> str:
    """Every source with a proper motion within `radius` of a place, all in degrees."""
    if not 0 < radius <= _WIDEST:
        raise InputError(f"The radius must be above 0 and at most {_WIDEST:g} degrees, not {radius:g}.")
    columns = [*(f"gaia.{name}" for name in GAIA_COLUMNS), *(f"tmass.{name}" for name in TWOMASS_COLUMNS)]
    circle = ", ".join(f"{float(each):.6f}" for each in (ra, dec, radius))
    # The best neighbour's own id gives one 2MASS source; tmass_psc_xsc_join would add its suspected duplicates.
    return (
        textwrap.fill(f"SELECT {', '.join(columns)}", 100, subsequent_indent="  ")
        + "\nFROM gaiadr3.gaia_source AS gaia"
        "\nLEFT OUTER JOIN gaiadr3.tmass_psc_xsc_best_neighbour AS best ON best.source_id = gaia.source_id"
        "\nLEFT OUTER JOIN gaiadr1.tmass_original_valid AS tmass ON tmass.designation = best.original_ext_source_id"
        f"\nWHERE 1 = CONTAINS(POINT('ICRS', gaia.ra, gaia.dec), CIRCLE('ICRS', {circle}))"
        "\n  AND gaia.pmra IS NOT NULL"
    )
