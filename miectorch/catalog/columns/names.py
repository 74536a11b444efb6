"""Which column plays which role, on the evidence of its name, unit, UCD and values, and of its neighbours."""

import re

import numpy as np

from ..._support.settings import suggestion
from ...config import AS_GIVEN, Config
from ...errors import InputError
from ..formats.cells import is_fill
from ..formats.rawtable import RawTable
from .bands import WAVELENGTHS
from .frames import sky_reading
from .header import Header, Roles
from .photometry import assign_photometry
from .vocabulary import (
    ASTROMETRY,
    CORRELATIONS,
    GAIA_INPUTS,
    GALACTIC_MOTION,
    GALACTIC_POSITION,
    KINEMATICS,
    OFFSETS,
    ROLES,
    SPLIT_POSITION,
    UCDS,
    fold,
    letters,
    release_in,
)

_SAME_PLACE = 0.01  # deg; the two sides of a cross-match agree far better
_RANGES = {"ra": (-180, 360), "dec": (-90, 90), "ruwe": (0, 1000)}
_RV_OF_DUST = (1.5, 7.0)  # a column `Rv` that stays within these is the extinction law's R_V
_OTHER_FRAME = re.compile(r"[lg]sr\b|standard of rest|galactocentric", re.I)
_FEW_BLANKS = 0.02  # of the ids; a column with more is another survey's, which lacks some of the sources
_LOOKS_USEFUL = re.compile(r"mag|^pm|plx|parallax|^(ra|dec?)(j?2000|icrs|deg)")
_BELONGS_TO_ANOTHER = re.compile(r"err|^e[_(]|sig|corr?$|flag|^[aflnoqru]_|gspphot|lower|upper|_n_", re.I)
_HINTS = {  # in a name's words or its unit, for a role that no column fills
    "ra": r"(?i:\b(ra|dec?|alpha|delta|glon|glat|lon|lat)\b)|^(RA|DEC?)[a-z]",
    "radial_velocity": r"(?i)\b(h?rv|v ?(r|rad|los|hel\w*|bary)|rad ?vel\w*|radial vel\w*)\b|^RV|\[km ?[/.]? ?s",
}
_SAYS_COSINE = re.compile(r"(?i)cos|\*|rac(d)?$")
_MOST_SOURCES = 0.8  # of those that a rival column has


def _objection(header: Header, role: str, name: str) -> str | None:
    """Why a column whose name suggests `role` is something else."""
    values = header.finite(name)
    weak = fold(header.split(name)[0]) in ("alpha", "delta", "rad", "decd", "de", "rv")
    low, high = _RANGES.get(role, (-np.inf, np.inf))
    if weak and len(values) and np.mean((values < low) | (values > high)) > 0.5:
        return f"its values are outside the range of {role}"
    if role in ("ra", "dec") and weak:
        if header.is_in_other_unit(name, "deg", "h"):
            return f"its unit is {header.unit(name)}"
        if fold(name) == "alpha" and not header.free("delta") or name.strip() in ("DE-", "Rad", "rad"):
            return "it has no partner of its kind, so it is not a position"
    if role == "radial_velocity":
        if header.is_in_other_unit(name, "km/s") or header.values(name) is None:
            return "it holds no velocities"
        if _OTHER_FRAME.search(f"{header.table.ucds.get(name, '')} {header.table.descriptions.get(name, '')} {name}"):
            return "it is in the local standard of rest or the Galaxy's frame, and not heliocentric"
        if (
            weak
            and len(values)
            and not header.errors_of(name)
            and _RV_OF_DUST[0] < values.min() <= values.max() < _RV_OF_DUST[1]
        ):
            return "its values are those of the extinction law's R_V"
    if role in CORRELATIONS and header.is_of_other_release(name):
        return "it belongs to other proper motions than those that are read"
    if role in CORRELATIONS and fold(name) == "pmcorr" and len(values) and np.median(np.abs(values)) > 1:
        return "its values are no correlations"
    if role == "ruwe" and header.values(name) is None:
        return "it holds no numbers"
    return None


def _by_ucd(header: Header, role: str) -> list[str]:
    wanted = UCDS.get(role)
    taken = header.roles.columns.values()
    found = [name for name, ucd in header.table.ucds.items() if wanted and ucd.lower().startswith(wanted)]
    return [name for name in found if name not in taken and "stat." not in header.table.ucds[name]]


def _agree(header: Header, role: str, first: str, second: str) -> bool:
    a, b = header.values(first), header.values(second)
    if a is None or b is None or role not in ("ra", "dec"):
        return np.array_equal(header.cells(first), header.cells(second)) or (
            a is not None and b is not None and np.array_equal(a, b, equal_nan=True)
        )
    return not np.mean(np.abs(a - b) > _SAME_PLACE) > 0.1 if len(a) else True


def _is_patchy(header: Header, role: str, name: str, alternatives: list[str]) -> bool:
    """Whether a column lacks many of the sources, as one does that a cross-match brought."""
    if role == "id":
        cells = header.cells(name)
        return bool(len(cells) and np.mean(cells == "") > _FEW_BLANKS)
    counts = {each: np.count_nonzero(~is_fill(header.finite(each))) for each in alternatives}
    share = 0.5 if role == "radial_velocity" else _MOST_SOURCES
    return header.values(name) is not None and bool(counts[name] < share * max(counts.values()))


def _merit(header: Header, role: str, name: str, alternatives: list[str], partner: str | None) -> tuple:
    """Lower is better."""
    stem, tag = header.split(name)
    cells = header.cells(name) if role == "id" else np.zeros(0, "T")
    repeats = len(np.unique(cells[cells != ""])) < 0.5 * np.count_nonzero(cells != "")
    release = release_in(tag) or 2.5 * ("gaia" in tag)
    with_partner = partner is not None and tag == header.tag(partner)
    return (
        repeats,
        not with_partner and role in ("pmdec", "dec"),  # the two halves of a vector are never mixed
        len(alternatives) > 1 and _is_patchy(header, role, name, alternatives),
        fold(stem) in ("alpha", "delta"),
        "1950" in stem,
        name[:1] == "_",  # VizieR marks so the columns that it derived, such as _RAJ2000
        not with_partner,
        role in ASTROMETRY and len(alternatives) > 1 and (release == 2 or not _has_errors(header, name, alternatives)),
        bool(tag),
        -release,
        not _SAYS_COSINE.search(name),
    )


def _has_errors(header: Header, name: str, alternatives: list[str]) -> bool:
    """A table's other version of a quantity, such as pmra_cosdec beside pmra, shares its errors."""
    return any(header.errors_of(each) for each in alternatives if header.tag(each) == header.tag(name))


def _candidates(header: Header, role: str, keys: str, partner: str | None) -> list[str]:
    """Best first. Raises an InputError if the two best are equally good and differ."""
    names = []
    for name in header.free(*keys.split(), tagged=True) or _by_ucd(header, role):
        reason = _objection(header, role, name)
        if reason:
            header.leave_out([name], reason)
        else:
            names.append(name)
    ranked = sorted(
        (_merit(header, role, name, names, partner), order, fold(header.split(name)[0]), name)
        for order, name in enumerate(names)
    )
    if role not in (*header.given, *header.disabled, "id", "ruwe", "radial_velocity"):
        for merit, _, stem, name in ranked[1:]:
            if (merit, stem) == (ranked[0][0], ranked[0][2]) and not _agree(header, role, ranked[0][-1], name):
                both = f"{ranked[0][-1].strip()!r} and {name.strip()!r}"
                raise InputError(f"Columns {both} could both be {role}. Rename one, or use --column {role}=NAME.")
    return [name for *_, name in ranked]


def _assign_measured(header: Header, role: str, keys: str, partner: str | None = None) -> None:
    candidates = _candidates(header, role, keys, partner)
    if not header.assign(role, candidates) or role not in (*KINEMATICS, *GALACTIC_MOTION):
        return
    column = header.roles.columns[role]
    ucd = f"stat.error;{header.table.ucds.get(column, '?').lower()}"
    described = [name for name, each in header.table.ucds.items() if each.lower() == ucd]
    aliases = [key for key in (role, *keys.split()) if not header.free(fold(key))]  # a rival keeps its own error
    errors = header.errors_of(column, aliases) or described[: len(described) == 1]
    if _SAYS_COSINE.search(column) and role not in header.given:
        for other in (name for name in candidates[1:] if header.tag(name) == header.tag(column)):
            errors = errors or header.errors_of(other)
            if not _agree(header, role, column, other):
                header.roles.warnings.append(
                    f"Columns {column.strip()!r} and {other.strip()!r} differ. Took the first as {role}, which must "
                    f"include the cosine just once, as Gaia's own does. --column {role}=NAME changes that."
                )
    header.assign(f"{role}_error", errors)


def _assign_split_position(header: Header) -> None:
    """A journal's table has hours, minutes and seconds in columns of their own."""
    found = {role: header.free(*keys.split()) for role, keys in SPLIT_POSITION.items()}
    if all(found[role] for role in ("ra_h", "ra_m", "dec_d", "dec_m")) and not {"ra", "dec"} & {
        *header.given,
        *header.disabled,
    }:
        if header.free(*ROLES["ra"].split()[:-1], tagged=True):
            return
        found["dec_sign"] = [name for name in header.names if re.fullmatch(r"(?i)dec?[-_]?(-|sign)", name.strip())]
        for role, names in found.items():
            header.assign(role, names)


def _assign_galactic_position(header: Header) -> None:
    """Only where there is no other. A capital L or B is a luminosity or a band."""
    found = {
        role: [name for name in header.free(*keys.split(), tagged=True) if letters(name) not in ("L", "B")]
        for role, keys in GALACTIC_POSITION.items()
    }
    placed = {"ra", "dec", "ra_h"} & {*header.roles.columns, *header.disabled}
    if not placed and all(names or role in header.given for role, names in found.items()):
        for role, names in found.items():
            header.assign(role, names)


def _explain_the_rest(header: Header) -> None:
    roles = header.roles
    unfilled = [role for role in _HINTS if role not in (*roles.columns, *header.disabled)]

    def looks_useful(name: str) -> bool:
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip()
        unit = header.unit(name)
        hinted = any(re.search(_HINTS[role], f"{words} [{unit}]") for role in unfilled)
        return hinted or (bool(_LOOKS_USEFUL.search(fold(name))) and not re.match("[a-z]_", name, re.I))

    unknown = [name for name in header.names if looks_useful(name) and not _BELONGS_TO_ANOTHER.search(name)]
    header.leave_out(unknown, "its name is not known; --column ROLE=NAME gives it a role")
    roles.left_out = {name: reason for name, reason in roles.left_out.items() if name not in roles.columns.values()}


def assign_roles(table: RawTable, config: Config) -> tuple[Roles, Config]:
    """The roles of the columns, and `config` with any column names in its colour and bands turned into bands.

    `config.columns` overrides any role, and an empty name there drops one.
    """
    header = Header(table, config)
    columns = header.roles.columns
    header.disabled |= {"radial_velocity"} if not config.radial_velocity else set()
    header.disabled |= {"ruwe"} if not config.gaia_quality else set()
    _assign_split_position(header)
    for role, keys in ROLES.items():
        if role not in ("ra", "dec") or "ra_h" not in columns:
            _assign_measured(header, role, keys, columns.get("ra" if role == "dec" else "pmra"))
    _assign_galactic_position(header)
    header.roles.sky = sky_reading(header)
    if "pmra" not in columns and "pmdec" not in columns:
        for role, keys in GALACTIC_MOTION.items():
            _assign_measured(header, role, keys)
    header.assign("parallax_offset", [])
    for role, keys in GAIA_INPUTS.items():
        viziers = [
            name for name in header.names if role == "flux_excess" and re.fullmatch(r"E.BP[/_]RP.", name.strip())
        ]
        header.assign(role, header.by_release(header.free(*keys.split(), tagged=True)) + viziers)
    for role, offset in OFFSETS.items():
        header.assign(role, [name for name in header.names if name.strip().lower() in (offset, role)])
    for role in (name for name in (*header.given, *header.names) if name.endswith(AS_GIVEN)):
        header.assign(role, [role])  # a table that miectorch wrote has the role for a name
    config = assign_photometry(header, config)
    for role in header.given:
        if role not in columns and role not in ("color", "color_error"):
            known = [*ROLES, *WAVELENGTHS, "color", *(f"{each}_error" for each in (*KINEMATICS, *header.roles.bands))]
            raise InputError(
                f"{role!r} is not a role that this catalogue can fill.{suggestion(role, known)} "
                f"For a new band, also give --wavelength {role}=ANGSTROM."
            )
    _explain_the_rest(header)
    return header.roles, config


def id_column(table: RawTable) -> str | None:
    """The column of ids in any table, whatever its other columns are."""
    return next(iter(_candidates(Header(table, Config()), "id", ROLES["id"], None)), None)
