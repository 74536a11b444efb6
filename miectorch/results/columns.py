"""What each column and parameter of the results means: in words, and as a Unified Content Descriptor (UCD)."""

from astropy.table import Table

from ..catalog import Catalog
from ..stars.kinds import REPORTED

Meaning = tuple[str, str]
_KINEMATICS = ("pmra", "pmdec", "parallax", "radial_velocity")
_ASSUMED = "Assumed error"
_SHARE = "meta.number;arith.ratio"  # a ratio cannot be a UCD's first word
_SHARED = {
    "name": ("Name of the field", "meta.id"),
    "pmra": ("Proper motion in right ascension, times cos(dec)", "pos.pm;pos.eq.ra"),
    "pmdec": ("Proper motion in declination", "pos.pm;pos.eq.dec"),
    "parallax": ("Parallax, less any zero point that was applied", "pos.parallax"),
    "radial_velocity": ("Heliocentric radial velocity", "spect.dopplerVeloc"),
    "ra": ("Right ascension (ICRS)", "pos.eq.ra;meta.main"),
    "dec": ("Declination (ICRS)", "pos.eq.dec;meta.main"),
    "distance": ("Distance", "pos.distance"),
    "x": ("Heliocentric position towards the Galactic centre", "pos.cartesian.x"),
    "y": ("Heliocentric position along the Galactic rotation", "pos.cartesian.y"),
    "z": ("Heliocentric position towards the north Galactic pole", "pos.cartesian.z"),
}
_OF_SOURCES = _SHARED | {
    "id": ("Identifier in the input catalogue", "meta.id;meta.main"),
    "sky_x": ("Offset to the east", "pos.posAng;arith.diff"),
    "sky_y": ("Offset to the north", "pos.posAng;arith.diff"),
    "p_member": ("Probability of membership", "stat.probability"),
    "member": ("Whether p_member is above the threshold", "meta.code.member"),
    "p_population": ("Probability of belonging to each population", "stat.probability"),
    "population": ("The likeliest population, counted from 1", "meta.id"),
    "p_core": ("Probability of belonging to the concentrated part", "stat.probability"),
    "p_tail": ("Probability of belonging to a population's tidal tails", "stat.probability"),
    "p_binary": ("Probability of an unresolved companion, if a member", "stat.probability"),
    "p_off_sequence": ("Probability of lying off the sequence, if a member", "stat.probability"),
    "p_disc": ("Probability of an infrared excess, if a member", "stat.probability"),
    "av": ("Extinction A_V, if a member", "phys.absorption"),
    "mass": ("Initial mass of the primary, if a member", "phys.mass"),
    "mass_ratio": ("Mass of the companion over that of the primary", "phys.mass;arith.ratio"),
    "q": ("Mass ratio, given that the star has a companion", "phys.mass;arith.ratio"),
    "log_age": ("Decimal logarithm of the star's own age in years, if a member", "time.age"),
    "p_giant": ("Probability of being a giant, if a member", "stat.probability"),
    **{
        f"p_{name}": (f"Probability of being a {words}, if a member", "stat.probability")
        for name, words in REPORTED.items()
    },
    "p_bad_photometry": ("Probability that the magnitudes are spoilt, if a member", "stat.probability"),
    "color": ("The modelled colour, as observed", "phot.color"),
    "color_dereddened": ("The modelled colour without extinction", "phot.color"),
    "no_astrometry": ("The source has no proper motion", "meta.code"),
    "no_av_max": ("The extinction map has no value here", "meta.code"),
    "outside_range": ("The source lies outside the range that was fitted", "meta.code"),
    "high_ruwe": ("Gaia's RUWE is above 1.4", "meta.code.qual"),
}
_OF_POPULATIONS = _SHARED | {
    "population": ("Number of the population, from 1", "meta.id"),
    "flags": ("Codes of the warnings", "meta.code"),
    "assumed": ("What the input did not give, and was assumed", "meta.note"),
    "limits": ("Parameters that are only upper (<) or lower (>) limits", "meta.code.error"),
    "n_members": ("Number of members", "meta.number"),
    "n_core": ("Number of members in the concentrated part", "meta.number"),
    "n_radial_velocities": ("Number of members with a radial velocity", "meta.number"),
    "member_fraction": ("Share of the sources that are members", _SHARE),
    "binary_fraction": ("Share of the members on the equal-mass binary sequence", _SHARE),
    "multiplicity": ("Share of the systems with a companion, of any mass ratio", _SHARE),
    "close_mass_fraction": ("Share of the systems with a mass ratio above 0.6", _SHARE),
    "mass_ratio_slope": ("Slope of the distribution of mass ratios, dN/dq", "stat.fit.param"),
    "age_spread": ("Standard deviation of the members' log ages", "stat.stdev;time.age"),
    "n_giants": ("Number of giants among the members", "meta.number"),
    **{f"n_{name}s": (f"Number of {words}s among the members", "meta.number") for name, words in REPORTED.items()},
    "off_sequence_fraction": ("Share of the members off the sequence", _SHARE),
    "disc_fraction": ("Share of the members with an infrared excess", _SHARE),
    "core_fraction": ("Share of the members in the concentrated part", _SHARE),
    "av_excess_fraction": ("Share of the members with more extinction than av_max", _SHARE),
    "log_age": ("Decimal logarithm of the age in years", "time.age"),
    "age": ("Age", "time.age"),
    "av": ("Mean extinction A_V of the members", "phys.absorption"),
    "metallicity": ("Metallicity [M/H]", "phys.abund.Z"),
    "mass_slope": ("Slope of dN/dm above the break", "stat.fit.param"),
    "low_mass_slope": ("Slope of dN/dm below the break", "stat.fit.param"),
    "total_mass": ("Mass of all systems, seen or not", "phys.mass"),
    "velocity_dispersion": ("Velocity dispersion along one axis", "phys.veloc.dispersion"),
    "velocity_east": ("Velocity to the east", "phys.veloc"),
    "velocity_north": ("Velocity to the north", "phys.veloc"),
    "ellipticity": ("One less the ratio of the axes on the sky", "src.ellipticity"),
    "position_angle": ("Direction of the long axis, from north through east", "pos.posAng"),
    "half_number_angle": ("Angle that holds half of the concentrated part", "phys.angSize"),
    "half_number_radius": ("Radius on the sky that holds half of the concentrated part", "phys.size.radius"),
    "core_radius": ("Radius at which the density on the sky has halved", "phys.size.radius"),
    "tidal_radius": ("Radius at which King's profile ends", "phys.size.radius"),
    "profile_slope": ("Exponent gamma of the profile of Elson, Fall & Freeman", "stat.fit.param"),
    "tail_fraction": ("Share of the members in the tidal tails", _SHARE),
    "traceback_age": ("Time since the population was smallest", "time.age"),
    "jacobi_radius": ("Radius at which the Galaxy's tide wins", "phys.size.radius"),
    "jacobi_mass": ("Mass within the Jacobi radius", "phys.mass"),
    "virial_ratio": ("Velocity dispersion over that of a bound cluster", "phys.veloc.dispersion;arith.ratio"),
    "mass_segregation": ("Exponent g, where the radius of stars goes as mass^-g", "stat.fit.param"),
    "expansion": ("Rate of expansion on the sky", "phys.veloc.expansion"),
    "rotation": ("Rate of rotation on the sky, from north through east", "phys.veloc.rotat"),
    "glon": ("Galactic longitude", "pos.galactic.lon"),
    "glat": ("Galactic latitude", "pos.galactic.lat"),
    "u": ("Heliocentric velocity towards the Galactic centre", "phys.veloc;pos.cartesian.x"),
    "v": ("Heliocentric velocity along the Galactic rotation", "phys.veloc;pos.cartesian.y"),
    "w": ("Heliocentric velocity towards the north Galactic pole", "phys.veloc;pos.cartesian.z"),
}
_SUFFIXES = {
    "_error": ("Error of {}", "stat.error"),
    "_std": ("Standard deviation of {}", "stat.stdev"),
    "_low": ("5th percentile of {}", "stat.percentile"),
    "_high": ("95th percentile of {}", "stat.percentile"),
    "_dispersion": ("Spread of {} among the members", "stat.stdev"),
    "_dereddened": ("Magnitude in {} without extinction", "phot.mag"),
    "_mag": ("Magnitude in {}, as observed", "phot.mag"),
}


def _meaning(name: str, known: dict[str, Meaning]) -> Meaning:
    if name in known:
        return known[name]
    stem, _, last = name.rpartition("_")
    if stem == "p_population":
        return f"Probability of belonging to population {last}", "stat.probability"
    suffix = _SUFFIXES.get(f"_{last}")
    if suffix:
        return suffix[0].format(stem), suffix[1]
    return _meaning(stem, known) if last.isdigit() else (name.replace("_", " ").capitalize(), "stat.fit.param")


def parameter_meaning(name: str) -> Meaning:
    """Of a population's parameter, or of a column of the clusters' table."""
    return _meaning(name, _OF_POPULATIONS)


def described(table: Table, of_sources: bool = True) -> Table:
    """`table`, with a description and a UCD on each column."""
    for name, column in table.columns.items():
        description, column.meta["ucd"] = _meaning(name, _OF_SOURCES if of_sources else _OF_POPULATIONS)
        if not (column.description or "").startswith(_ASSUMED):
            column.description = description
    return table


def observed_columns(catalog: Catalog) -> dict[str, str]:
    """The catalogue's column behind each of the observed ones of a members table."""
    names = {name: name for name in (*_KINEMATICS, "color")}
    for band in catalog.bands:
        taken = {name.lower() for name in names}  # FITS names ignore case, so g cannot stand beside G
        names[f"{band}_mag" + ("_2" if f"{band}_mag".lower() in taken else "")] = band
    paired = {key + end: own + end for key, own in names.items() for end in ("", "_error")}
    return {key: own for key, own in paired.items() if own in catalog.data}


def with_assumptions(members: Table, catalog: Catalog) -> Table:
    """`members`, where each column of errors that were only assumed says so."""
    assumed = {f"{role}_error" for role in catalog.treatment.assumed_errors}
    for name, own in observed_columns(catalog).items():
        if own in assumed and name in members.colnames:
            members[name].description = f"{_ASSUMED} of {name.removesuffix('_error')}; the input gives none"
    return members
