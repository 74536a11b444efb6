"""How archives and surveys spell each role. Keys are as `fold` writes them, in order of preference."""

import itertools
import re
from collections.abc import Sequence
from functools import cache

from ..formats.rawtable import Request

ASTROMETRY = ("pmra", "pmdec", "parallax")
KINEMATICS = (*ASTROMETRY, "radial_velocity")
CORRELATIONS = {"pmra_pmdec_corr": (0, 1), "parallax_pmra_corr": (0, 2), "parallax_pmdec_corr": (1, 2)}

ROLES = {
    "id": "sourceid source gaiadr3 gaiaedr3 gaiadr2 gaiaid dr3name edr3name dr2name id designation objid objectid "
    "starid mainid dance 2mass allwise name star",
    "ra": "ra raicrs radeg raj2000 radegicrs ramean ra2000 rad rahms rightascension alphaj2000 rarad raradians "
    "rahours rahour rahr ra1950 rab1950 alpha",
    "dec": "dec deicrs dedeg decdeg dej2000 decj2000 decicrs de decmean de2000 dec2000 decd decdms dedms declination "
    "deltaj2000 derad decrad decradians de1950 dec1950 deb1950 decb1950 delta",
    "pmra": "pmra pmracosdec pmracosde pmrac pmracd mualpha mualphacosdelta mura pmalpha",
    "pmdec": "pmdec pmde mudelta mudec pmdelta",
    "parallax": "parallax plx plxvalue parallaxcorrected plxcorrected correctedparallax parallaxcorr plxcorr",
    "radial_velocity": "radialvelocity rv dr2radialvelocity rvdr2 vrad radvel rvel hrv vhelioavg vhelio rvvalue rvzradvel",
    "ruwe": "ruwe",
    "pmra_pmdec_corr": "pmrapmdeccorr pmrapmdecor pmcorr",
    "parallax_pmra_corr": "parallaxpmracorr plxpmracor",
    "parallax_pmdec_corr": "parallaxpmdeccorr plxpmdecor",
    "av_max": "avmax",
    "av_min": "avmin",
}
GAIA_INPUTS = {  # what Gaia's corrections read, and the marks that they leave
    "wavenumber": "nueffusedinastrometry nueff",
    "pseudocolor": "pseudocolour pscol",
    "ecliptic_latitude": "ecllat elat",
    "flux_excess": "photbprpexcessfactor",
    "rvs_magnitude": "grvsmag",
    "template_temperature": "rvtemplateteff tefftemp",
    "parallax_bias": "tentativeparallaxbias parallaxbias",
    "unreliable_astrometry": "unreliableastrometry",
    "unreliable_photometry": "unreliablegphotometry",
    "gaia_corrections_applied": "gaiacorrectionsapplied",
    "parallax_offset_applied": "parallaxoffsetapplied",
}
RELEASE_COLUMN, OFFSET_COLUMN = "gaia_corrections_applied", "parallax_offset_applied"
"""What miectorch adds to a table that it has corrected: the release's number, and the zero point subtracted (mas).
A simulation has the number 0, as it has none of Gaia's errors."""
ASSUMED = "Assumed, as the input does not give it"
"""The description of such a column in the tables that miectorch writes, so that it is known when they are read."""
GALACTIC_POSITION = {
    "glon": "glon gallon gallong lii galacticlongitude l",
    "glat": "glat gallat bii galacticlatitude b",
}
GALACTIC_MOTION = {"pml": "pml pmlcosb pmglon mul", "pmb": "pmb pmglat mub"}
SPLIT_POSITION = {
    "ra_h": "rah",
    "ra_m": "ram",
    "ra_s": "ras",
    "dec_d": "ded decd",
    "dec_m": "dem decm",
    "dec_s": "des decs",
}
OFFSETS = {"sky_x": "_x", "sky_y": "_y"}  # VizieR's; folded, they would be a pixel position or a band
UCDS = {
    "id": "meta.id;meta.main", "ra": "pos.eq.ra;meta.main", "dec": "pos.eq.dec;meta.main", "pmra": "pos.pm;pos.eq.ra",
    "pmdec": "pos.pm;pos.eq.dec", "parallax": "pos.parallax", "radial_velocity": "spect.dopplerveloc",
}  # fmt: skip

# Names whose band does not depend on letter case. `_2mass` keys must be spelled in one piece: k2_mass is a mass.
_PLAIN_BANDS = {
    "G": "photgmeanmag gaiag ggaia gaiagmag",
    "BP": "photbpmeanmag bpmag gbpmag bp gbp",
    "RP": "photrpmeanmag rpmag grpmag rp grp",
    **{band: f"{band}sdss sdss{band} psfmag{band} modelmag{band} {band}pmag" for band in "ugriz"},
    **{f"{band}_ps1": f"{band}meanpsfmag {band}ps1 ps1{band}" for band in "griz"},
    "y": "ymeanpsfmag yps1 ps1y",
    **{band: "{0}apermag3 {0}ukidss {0}vista {0}mag3 {0}ap3".format(band.lower()) for band in "ZY"},
    **{band: "{0}mag {0}m {0} mag{0} {0}2mass {0}m2mass {0}mag2mass 2mass{0} tmass{0} {0}apermag3 {0}1apermag3 {0}ukidss "
       "{0}vista {0}mag3 {0}ap3 {0}mag1 flux{0} phot{0}meanmag".format(band.lower()) for band in "JHK"},
    "Ks": "ksmag ksm ks magks ks2mass ksapermag3 ksvista ksmag3 ksap3 photksmeanmag",
    **{f"W{n}": f"w{n}mag w{n}mpro w{n} magw{n}" for n in range(1, 5)},
    **{f"IRAC{n}": f"irac{n} irac{n}mag ch{n}mag {microns}mag mag{microns} {microns}"
       for n, microns in enumerate((36, 45, 58, 80), 1)},
}  # fmt: skip
# The bands of each survey, by the words that name it and the letters that it uses.
_SURVEY_BANDS = {
    "gaia gaiadr2 gaiaedr3 gaiadr3": {"g": "G", "bp": "BP", "rp": "RP", "gbp": "BP", "grp": "RP"},
    "sdss sloan": {band: band for band in "ugriz"},
    "ps1 panstarrs panstarrs1": {band: f"{band}_ps1" for band in "griz"} | {"y": "y"},
    "johnson bessell cousins": {band.lower(): band for band in "UBVRI"},
    "apass": {band.lower(): band for band in "BVgri"},
    "2mass tmass twomass": {band.lower(): band for band in ("J", "H", "K", "Ks")},
    "ukidss vista vvv vhs": {band.lower(): band for band in ("Z", "Y", "J", "H", "K", "Ks")},
    "wise allwise catwise unwise": {f"w{n}": f"W{n}" for n in range(1, 5)},
}
_WITH_SURVEY = ("{0}{1}", "{0}{1}mag", "{0}mag{1}", "{1}{0}", "{1}mag{0}", "mag{1}{0}")


def _with_surveys(spellings: dict[str, str]) -> dict[str, str]:
    """`spellings`, and each band with its survey's name before or after it."""
    extended = dict(spellings)
    for surveys, bands in _SURVEY_BANDS.items():
        for survey, (letter, band), pattern in itertools.product(surveys.split(), bands.items(), _WITH_SURVEY):
            extended[band] = f"{extended.get(band, '')} {pattern.format(survey, letter)}"
    return extended


BANDS = _with_surveys(_PLAIN_BANDS)
FLUXES = {band: (f"phot{band.lower()}meanflux", f"f{band.lower()}", f"rf{band.lower()}") for band in ("G", "BP", "RP")}
QUALITY_FLAGS = {3: ("J", "H", "K Ks"), 4: ("W1", "W2", "W3", "W4")}  # 2MASS's and WISE's ph_qual, by its length

_UNIT_SUFFIX = re.compile(r"^(.*\w\*?)\s*[(\[]([^()\[\]]*)[)\]]$")
# What a cross-match or a join adds to a name to say which table it came from.
_SURVEYS = r"gaia(?:_?e?dr[234])?|e?dr[234]|tmass|twomass|allwise|wise|xmatch"
_TAGS = re.compile(
    rf"(?P<before>{_SURVEYS}|t?\d|[a-z]\w*(?=\.))[._](?P<stem>.+)|(?P<head>.+?)_(?P<after>{_SURVEYS}|\d[a-z]?|[xy])",
    re.I,
)


def split_unit(name: str) -> tuple[str, str | None]:
    """'pmra (mas/yr)' as ('pmra', 'mas/yr')."""
    name = name.strip()
    match = _UNIT_SUFFIX.match(name) if len(name) < 200 else None
    return (match[1], match[2].strip()) if match and not name.startswith(("E(", "e_(")) else (name, None)


def letters(name: str) -> str:
    """A name without its unit and punctuation."""
    return re.sub(r"[^A-Za-z0-9]", "", split_unit(name)[0])


def fold(name: str) -> str:
    """A name without its unit, case and punctuation."""
    return letters(name).lower()


def split_tag(name: str) -> tuple[str, str]:
    """'pmra_1' as ('pmra', '1'), and 'dr3_pmra' as ('pmra', 'dr3'). The tag is empty if there is none."""
    plain = split_unit(name)[0]
    match = _TAGS.fullmatch(plain) if len(plain) < 200 else None
    return (match["stem"] or match["head"], (match["before"] or match["after"]).lower()) if match else (plain, "")


def release_in(tag: str) -> int | None:
    """The number of the Gaia release that a tag names."""
    found = re.search(r"dr(\d)", tag)
    return int(found[1]) if found else None


def _stems(name: str) -> list[str]:
    name = letters(name)
    return [name, name[:-3]] if name.lower().endswith("mag") and len(name) > 3 else [name]


def error_names(name: str) -> list[str]:
    """How the error of the column `name` may be written, with the case of `name` kept."""
    name = letters(name)
    patterns = (
        "{}error",
        "e{}",
        "{}err",
        "err{}",
        "error{}",
        "{}sigma",
        "sigma{}",
        "sig{}",
        "{}sig",
        "{}unc",
        "{}std",
        "{}uncertainty",
        "unc{}",
        "{}ivar",
        "ivar{}",
        "{}overerror",
    )
    names = [pattern.format(stem) for stem in _stems(name) for pattern in patterns]
    survey = [
        (r"m$", "msigcom"),
        (r"m$", "cmsig"),
        (r"m2mass$", "msig2mass"),
        (r"mpro$", "sigmpro"),
        (r"mag(?=[ugriz]$)", "magerr"),
        (r"^mag(?=.$)", "magerr"),
        (r"^flux", "fluxerror"),
        (r"value$", "error"),
        (r"radvel$", "error"),
        (r"helio(avg)?$", "err"),
    ]
    return names + [re.sub(old, new, name, flags=re.I) for old, new in survey if re.search(old, name, re.I)]


def terse_error_names(name: str) -> list[str]:
    """Spellings that mean other things too, so the values must look like errors. `Re` is a radius, and `Jvar` a flag."""
    patterns = ["{}e", "er{}", "{}er", "{}errs", "{}errors", "{}sd", "sd{}", "{}stddev", "s{}", "d{}", "{}variance"]
    patterns += ["{}var", "var{}"] if re.match("(?i)pm|pl?a|plx|rv|radial", name) else []
    return [pattern.format(stem) for stem in _stems(name) if len(stem) > 1 for pattern in patterns]


@cache
def _keys(*spellings: str) -> frozenset[str]:
    return frozenset(" ".join(spellings).split())


def _known(name: str, *spellings: str) -> bool:
    return not _keys(*spellings).isdisjoint((fold(name), fold(split_tag(name)[0])))


def _recognition(names: Sequence[str]) -> int:
    known = *ROLES.values(), *BANDS.values()
    return sum(_known(name, *known) or fold(name)[1:] == "mag" for name in names)


def shared_affixes(names: Sequence[str]) -> list[tuple[str, str]]:
    """What a join has put before or after each of a table's names, as in pmra_mine, if pmra is known by no other."""
    if any(_known(name, ROLES["pmra"]) for name in names):
        return []
    plain = [split_unit(name)[0] for name in names]
    found = []
    for match in filter(None, (re.fullmatch(r"(?i)(.+[._])?pm_?ra([._].+)?", name) for name in plain)):
        before, after = match[1] or "", match[2] or ""
        stems = [
            name[len(before) : len(name) - len(after)]
            for name in plain
            if name.startswith(before) and name.endswith(after)
        ]
        roles = {role for role, keys in ROLES.items() for stem in stems if fold(stem) in _keys(keys)}
        if {"pmra", "pmdec"} < roles and not re.search("(?i)err|sig|unc|ivar|corr", before + after):
            found.append((before, after))
    return found


SOURCES = Request(
    suits=lambda names: any(_known(name, f"{ROLES['pmra']} {GALACTIC_MOTION['pml']}") for name in names),
    familiar=_recognition,
    is_id=lambda name: _known(name, ROLES["id"]),
)
"""Asks for every column of a table of sources."""
