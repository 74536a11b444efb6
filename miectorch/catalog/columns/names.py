"""Which column plays which role, by the names that archives and surveys give them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ...config import Config, suggestion
from ...errors import InputError
from ..formats.rawtable import Request
from .bands import WAVELENGTHS, split_color

ASTROMETRY = ("pmra", "pmdec", "parallax")
CORRELATIONS = {"pmra_pmdec_corr": (0, 1), "parallax_pmra_corr": (0, 2), "parallax_pmdec_corr": (1, 2)}

# In order of preference, as `fold` writes them.
_ROLES = {
    "id": "sourceid source gaiadr3 gaiaedr3 gaiadr2 dr3name edr3name dr2name id designation objid objectid starid "
    "dance 2mass allwise name star",
    "ra": "ra raicrs radeg raj2000 radegicrs ramean alpha alphaj2000 ra2000 rahms",
    "dec": "dec deicrs dedeg decdeg dej2000 decj2000 decicrs de decmean delta deltaj2000 de2000 dec2000 decdms dedms",
    "pmra": "pmra pmracosdec pmracosde pmrac pmracd mualpha mualphacosdelta mura pmalpha",
    "pmdec": "pmdec pmde mudelta mudec pmdelta",
    "parallax": "parallax plx",
    "pmra_pmdec_corr": "pmrapmdeccorr pmrapmdecor",
    "parallax_pmra_corr": "parallaxpmracorr plxpmracor",
    "parallax_pmdec_corr": "parallaxpmdeccorr plxpmdecor",
    "av_max": "avmax",
    "av_min": "avmin",
}
ID_NAMES = _ROLES["id"].split()
_OFFSETS = {"x": "_x", "y": "_y"}  # VizieR's; folded, they would be a pixel position or a band

# Names whose band does not depend on letter case.
_BAND_NAMES = {
    "G": "photgmeanmag gaiag ggaia gaiagmag",
    "BP": "photbpmeanmag bpmag bp gbp gbpmag",
    "RP": "photrpmeanmag rpmag rp grpmag",
    **{band: f"{band}sdss sdss{band} psfmag{band} modelmag{band} {band}pmag" for band in "ugriz"},
    **{f"{band}_ps1": f"{band}meanpsfmag {band}ps1 ps1{band}" for band in "griz"},
    "y": "ymeanpsfmag yps1 ps1y",
    **{band: "{0}apermag3 {0}ukidss {0}vista {0}mag3 {0}ap3".format(band.lower()) for band in "ZY"},
    **{band: "{0} {0}mag {0}m {0}2mass {0}m2mass {0}apermag3 {0}1apermag3 {0}ukidss {0}vista {0}mag3 {0}ap3 {0}mag1"
       .format(band.lower()) for band in "JHK"},
    "Ks": "ks ksmag ksm ks2mass ksapermag3 ksvista ksmag3 ksap3",
    **{f"W{n}": f"w{n} w{n}mag w{n}mpro" for n in range(1, 5)},
}  # fmt: skip
_FLUXES = {
    "G": ("photgmeanflux", "fg", "rfg"),
    "BP": ("photbpmeanflux", "fbp", "rfbp"),
    "RP": ("photrpmeanflux", "frp", "rfrp"),
}
_UNIT_SUFFIX = re.compile(r"^(.*\w\*?)\s*[(\[]([^()\[\]]*)[)\]]$")


def split_unit(name: str) -> tuple[str, str | None]:
    """'pmra (mas/yr)' as ('pmra', 'mas/yr')."""
    name = name.strip()
    match = _UNIT_SUFFIX.match(name) if len(name) < 200 else None
    return (match[1], match[2].strip()) if match and not name.startswith(("E(", "e_(")) else (name, None)


def fold(name: str) -> str:
    """A name without its unit, case and punctuation."""
    return re.sub(r"[^a-z0-9]", "", split_unit(name)[0].lower())


def _error_names(name: str) -> list[str]:
    """How the error of the column `name` may be written, with the case of `name` kept."""
    name = re.sub(r"[^A-Za-z0-9]", "", split_unit(name)[0])
    stems = [name, name[:-3]] if name.lower().endswith("mag") and len(name) > 3 else [name]
    patterns = ("{}error", "e{}", "{}err", "err{}", "error{}", "{}sigma", "sigma{}", "sig{}", "{}sig", "{}unc")
    names = [pattern.format(stem) for stem in stems for pattern in patterns]
    survey = [(r"(?i)m$", "msigcom"), (r"(?i)m$", "cmsig"), (r"(?i)m2mass$", "msig2mass"), (r"(?i)mpro$", "sigmpro"),
              (r"(?i)mpro$", "mproerror"), (r"(?i)mag(?=[ugriz]$)", "magerr"), (r"(?i)^mag(?=.$)", "magerr")]  # fmt: skip
    return names + [re.sub(old, new, name) for old, new in survey if re.search(old, name)]


@dataclass
class Roles:
    """The columns of one table by role: `id`, `pmra`, `pmra_error`, a band, `BAND_error`, `BAND_flux` and so on."""

    columns: dict[str, str] = field(default_factory=dict)
    bands: list[str] = field(default_factory=list)
    colors: dict[tuple[str, str], str] = field(default_factory=dict)  # ready-made colours: the role of each
    notes: list[str] = field(default_factory=list)


class _Header:
    def __init__(self, names: Sequence[str], config: Config) -> None:
        self.names, self.roles = list(names), Roles()
        self.folded: dict[str, list[str]] = {}
        for name in names:
            if name.strip() not in _OFFSETS.values():
                self.folded.setdefault(fold(name), []).append(name)
        self.given = {role: self.require(name, role) for role, name in config.columns.items() if name}
        self.disabled = {role for role, name in config.columns.items() if not name}
        for role in ("av_max", "av_min"):
            if isinstance(getattr(config, role), str):
                self.given[role] = self.require(getattr(config, role), role)
            elif getattr(config, role) is not None or (role == "av_max" and config.extinction_map is not None):
                self.disabled.add(role)

    def require(self, name: str, role: str) -> str:
        for same in (str.strip, lambda text: split_unit(text)[0], fold):
            matches = [each for each in self.names if same(each) == same(name)]
            if len(matches) == 1:
                return matches[0]
        raise InputError(f"The catalogue has no single column {name!r} for {role}.{suggestion(name, self.names)}")

    def free(self, key: str) -> list[str]:
        taken = {*self.given.values(), *self.roles.columns.values()}
        return [name for name in self.folded.get(key, []) if name not in taken]

    def assign(self, role: str, candidates: Iterable[str]) -> bool:
        name = self.given.get(role) or (None if role in self.disabled else next(iter(candidates), None))
        if name is not None:
            self.roles.columns[role] = name
        return name is not None

    def assign_folded(self, role: str, keys: Iterable[str]) -> bool:
        groups = [group for key in keys if (group := self.free(key))]
        # VizieR marks the columns that it derived, such as _RAJ2000, with an underscore.
        groups = [plain for group in groups if (plain := [name for name in group if name[:1] != "_"])] or groups
        if groups and len(groups[0]) > 1 and role not in self.given and role not in ("id", *self.disabled):
            names = " and ".join(repr(name.strip()) for name in groups[0])
            raise InputError(f"Columns {names} could both be {role}. Rename one, or use --column {role}=NAME.")
        return self.assign(role, (group[0] for group in groups))

    def assign_error(self, role: str, cased: bool = False) -> None:
        """With `cased`, e_gmag is not the error of Gmag when the table also has a gmag."""
        column = self.roles.columns[role]
        spellings = _error_names(column) + _error_names(role)
        if role in _ROLES:
            spellings += [name for alias in _ROLES[role].split() for name in _error_names(alias)]
        found = [(spelling, name) for spelling in spellings for name in self.free(spelling.lower())]
        exact = [name for spelling, name in found if spelling == re.sub(r"[^A-Za-z0-9]", "", split_unit(name)[0])]
        self.assign(f"{role}_error", exact + ([] if cased else [name for _, name in found]))


def _lettered_bands(header: _Header) -> dict[str, str]:
    """Bands named by one letter, whose case tells g from G and i from I."""
    plain = [split_unit(name)[0] for name in header.names]
    gaia = any(header.folded.get(key) for key in ("bprp", "bpmag", "bp", "rpmag", "rp", "plx", "parallax"))
    letters: dict[str, str] = {}
    for name, text in zip(header.names, plain):
        match = re.fullmatch(r"([A-Za-z])(?:[_ ]?mag)?|mag[_ ]?([A-Za-z])", text, re.IGNORECASE)
        if match and name in header.free(fold(name)):
            letters.setdefault(match[1] or match[2], name)
    bare = {letter for letter, name in letters.items() if len(split_unit(name)[0]) == 1}
    present = {letter.lower() for letter in letters}
    # One letter alone is as often a coordinate, a velocity, a radius or a redshift.
    decoys = set()
    for group, strangers in (("xyz", "x"), ("uvw", "w"), ("lb", "l")):
        if strangers in {letter.lower() for letter in bare}:
            decoys |= {
                each
                for each in bare
                if each.lower() in group and not any(map(header.free, map(str.lower, _error_names(each))))
            }
    if len(present & set("ugrizbvy")) == 1:
        decoys |= bare & set("rzbv")

    # In a header written all in one case, the case says nothing: go by the company that a band keeps.
    caseless = all(text == text.upper() for text in plain) or all(text == text.lower() for text in plain)
    sloan = len(present & set("griz")) >= 3 or not present & set("bv")
    bands = {}
    for letter, name in letters.items():
        band, small = letter, letter.lower()
        if caseless and small in "ugrizybv":
            if small == "g":
                band = "G" if gaia and "r" not in present and "G" not in header.roles.columns else "g"
            elif small == "y":
                band = "Y" if present & set("jhk") or "J" in header.roles.columns else "y"
            else:
                band = small if sloan and small not in "bv" else small.upper()
        band = band.upper() if band in "bv" else band
        if band in WAVELENGTHS and letter not in decoys:
            bands[band] = name
            if band != letter:
                header.roles.notes.append(
                    f"Took {name} for band {band}, as the header's case says nothing; --column changes it."
                )
    return bands


def _assign_bands(header: _Header, config: Config) -> None:
    roles = header.roles
    for band, keys in _BAND_NAMES.items():
        header.assign_folded(band, keys.split())
    for band, name in _lettered_bands(header).items():
        if band not in roles.columns:
            header.assign(band, [name])
    declared = [*config.wavelengths, *config.extinction_ratios, *(config.bands or ()), *(config.color or "").split("-")]
    custom = [band for band in dict.fromkeys(declared) if band and band.lower() not in map(str.lower, WAVELENGTHS)]
    for band in [*WAVELENGTHS, *custom]:
        if band not in roles.columns and band not in _ROLES and band not in _OFFSETS:
            header.assign_folded(band, [fold(band), fold(band) + "mag"] if band in custom else [])
        if band in roles.columns and band not in _ROLES:
            roles.bands.append(band)
    for band in roles.bands:
        header.assign_error(band, cased=sum(other.lower() == band.lower() for other in roles.bands) > 1)
        flux, short, ratio = _FLUXES.get(band, ("?", "?", "?"))
        if f"{band}_error" not in roles.columns:
            header.assign_folded(f"{band}_flux_over_error", [f"{flux}overerror", ratio, f"{fold(band)}fluxovererror"])
            header.assign_folded(f"{band}_flux", [flux, short, f"{fold(band)}flux"])
            header.assign_folded(
                f"{band}_flux_error", [f"{flux}error", f"e{short}", f"{fold(band)}fluxerror", f"{fold(band)}fluxerr"]
            )

    known = [*WAVELENGTHS, *custom]
    ready = [
        (name, split_color(split_unit(name)[0], known)) for name in header.names if name in header.free(fold(name))
    ]
    ready += [(name, ("BP", "RP")) for name in header.free("bprp")]
    if "color" in header.given:
        pair = split_color(config.color or header.given["color"], known)
        if pair is None:
            raise InputError(f"Say which bands the colour column {header.given['color']!r} has, as in --color BP-RP.")
        ready.insert(0, (header.given["color"], pair))
    for name, pair in ready:
        if pair and pair not in roles.colors:
            role = roles.colors[pair] = "-".join(pair)
            roles.columns[role] = name
            header.assign_error(role)
            if "color_error" in header.given and name == header.given.get("color"):
                roles.columns[f"{role}_error"] = header.given["color_error"]


def assign_roles(names: Sequence[str], config: Config) -> Roles:
    """Matches the column `names` to roles; `config.columns` overrides any, and an empty name there drops one."""
    header = _Header(names, config)
    for role, keys in _ROLES.items():
        if header.assign_folded(role, keys.split()) and role in ASTROMETRY:
            header.assign_error(role)
    for role, offset in _OFFSETS.items():
        header.assign(f"sky_{role}", [name for name in names if name.strip().lower() in (offset, f"sky{offset}")])
    _assign_bands(header, config)
    for role in header.given:
        if role not in header.roles.columns and role not in ("color", "color_error"):
            known = [*_ROLES, *WAVELENGTHS, "color", *(f"{each}_error" for each in (*ASTROMETRY, *header.roles.bands))]
            raise InputError(
                f"{role!r} is not a role that this catalogue can fill.{suggestion(role, known)} "
                f"For a new band, also give --wavelength {role}=ANGSTROM."
            )
    return header.roles


def recognition(names: Sequence[str]) -> int:
    """How many of `names` look like a catalogue's columns. This finds the header among title lines."""
    known = {key for keys in (*_ROLES.values(), *_BAND_NAMES.values()) for key in keys.split()}
    return sum(fold(name) in known or fold(name)[1:] == "mag" for name in names)


SOURCES = Request(familiar=recognition, is_id=lambda name: fold(name) in ID_NAMES)
"""Asks for every column of a table of sources."""
