"""LaTeX tables, rounded to their errors. They are floats that need no package, so every journal's class takes them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from ..._support.flags import cautions

_SPECIAL = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$",
    "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "$": r"{\char36}", "-": "{-}", "\u00df": r"\ss{}", "\u00f8": r"\o{}",
}  # fmt: skip
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}
_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "o",
    "pi",
    "rho",
    "varsigma",
    "sigma",
    "tau",
    "upsilon",
    "phi",
    "chi",
    "psi",
    "omega",
]
_MISSING = r"\ldots"
_CLUSTER_TABLES = {
    "Places and motions": {
        "ra": (r"$\alpha$", "deg"), "dec": (r"$\delta$", "deg"), "pmra": (r"$\mu_{\alpha*}$", r"mas\,yr$^{-1}$"),
        "pmdec": (r"$\mu_\delta$", r"mas\,yr$^{-1}$"), "parallax": (r"$\varpi$", "mas"),
        "radial_velocity": (r"$v_r$", r"km\,s$^{-1}$"),
    },
    "Distances, ages and extinctions": {
        "distance": ("$d$", "pc"), "log_age": (r"$\log t$", "yr"), "age": ("$t$", "Myr"), "av": ("$A_V$", "mag"),
        "metallicity": ("{[}M/H{]}", "dex"),
    },
    "Sizes, masses and internal motions": {
        "half_number_radius": ("$r_{50}$", "pc"), "jacobi_radius": (r"$r_\mathrm{J}$", "pc"),
        "jacobi_mass": (r"$M_\mathrm{J}$", r"$M_\odot$"), "velocity_dispersion": (r"$\sigma_v$", r"km\,s$^{-1}$"),
    },
    "Profiles, tidal tails and traceback ages": {
        "core_radius": (r"$r_\mathrm{c}$", "pc"), "tidal_radius": (r"$r_\mathrm{t}$", "pc"), "profile_slope": (r"$\gamma$", ""),
        "tail_fraction": (r"$f_\mathrm{tail}$", ""), "traceback_age": (r"$t_\mathrm{back}$", "Myr"),
    },
    "Heliocentric Galactic velocities, and the rates of expansion and rotation on the sky": {
        "u": ("$U$", r"km\,s$^{-1}$"), "v": ("$V$", r"km\,s$^{-1}$"), "w": ("$W$", r"km\,s$^{-1}$"),
        "expansion": ("Expansion", r"km\,s$^{-1}$\,pc$^{-1}$"), "rotation": ("Rotation", r"km\,s$^{-1}$\,pc$^{-1}$"),
    },
    r"Mass functions, with the slopes of $\mathrm{d}N/\mathrm{d}m$ below and above $0.5\,M_\odot$": {
        "low_mass_slope": ("Low-mass slope", ""), "mass_slope": ("High-mass slope", ""),
        "close_mass_fraction": ("$f_{q>0.6}$", ""), "multiplicity": ("Multiplicity", ""), "total_mass": ("Total mass", r"$M_\odot$"),
    },
}  # fmt: skip
_MEMBER_COLUMNS = {
    "ra": (r"$\alpha$", "deg"), "dec": (r"$\delta$", "deg"), "parallax": (r"$\varpi$", "mas"), "G_mag": ("$G$", "mag"),
    "p_member": ("$p$", ""), "population": ("Pop.", ""), "av": ("$A_V$", "mag"), "mass": ("$M$", r"$M_\odot$"),
}  # fmt: skip
_FIXED_DECIMALS = {"ra": 5, "dec": 5, "p_member": 2, "population": 0, "G_mag": 2}
_ROWS_IN_A_FLOAT = 30  # with their intervals, these fit a page
_FLOATS_IN_A_RUN = 8  # LaTeX can hold only so many that wait for a page
SAMPLE_ROWS = 20  # of the members; a journal prints the start of a long table


def _character(each: str) -> str:
    if each.isascii():
        return _SPECIAL.get(each, each if each.isprintable() else " ")
    index = ord(each) - ord("\u03b1")
    if 0 <= index < len(_GREEK):
        return f"$\\{_GREEK[index]}$" if _GREEK[index] != "o" else "o"
    base, *marks = list(unicodedata.normalize("NFD", each))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return _SPECIAL.get(each, f"U+{ord(each):04X}")


def escaped(text: str) -> str:
    """`text` as LaTeX prints it. A character that plain LaTeX lacks is given by its code point."""
    return re.sub(r"(?<!\})\{-\}(?!\{-)", "-", "".join(map(_character, text)))


def _decimals(error: float) -> int:
    """Those that keep two digits of the error."""
    return int(min(1 - np.floor(np.log10(error)), 6)) if error > 0 else 2


def _number(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def with_interval(parameter: dict[str, Any]) -> str:
    """The median with the distances to the ends of its interval, or the limit."""
    low, median, high = (parameter[key] for key in ("low", "median", "high"))
    decimals = _decimals(max(min(median - low, high - median), (high - low) / 10))
    limit = parameter.get("limit")
    if limit:
        return f"$<{_number(high, decimals)}$" if limit == "upper" else f"$>{_number(low, decimals)}$"
    if low == high:
        return f"${median:g}$"
    return "${}^{{+{}}}_{{-{}}}$".format(*(_number(each, decimals) for each in (median, high - median, median - low)))


def _floats(caption: str, heads: Sequence[tuple[str, str]], rows: Sequence[Sequence[str]], note: str = "") -> list[str]:
    """A table as wide as the page, in as many parts as its rows need. longtable would fail in two columns."""
    names = [name for name, _ in heads]
    units = [f"({unit})" if unit else "" for _, unit in heads]
    parts = []
    for start in range(0, max(len(rows), 1), _ROWS_IN_A_FLOAT):
        lines = [
            r"\begin{table*}",
            r"\addtocounter{table}{-1}\caption{Continued.}" if start else rf"\caption{{{caption}}}",
            r"\centering\footnotesize\renewcommand{\arraystretch}{1.3}\setlength{\tabcolsep}{4pt}",
            rf"\begin{{tabular}}{{l{'r' * (len(heads) - 1)}}}",
            r"\hline\hline",
            *(" & ".join(cells) + r" \\" for cells in (names, units)),
            r"\hline",
            *(" & ".join(cells) + r" \\" for cells in rows[start : start + _ROWS_IN_A_FLOAT]),
            r"\hline",
            r"\end{tabular}",
            *([rf"\par\smallskip\raggedright {note}\par"] if note else []),
            r"\end{table*}",
        ]
        parts.append("\n".join(lines) + "\n")
    return parts


def _in_runs(floats: list[str]) -> str:
    runs = [floats[start : start + _FLOATS_IN_A_RUN] for start in range(0, len(floats), _FLOATS_IN_A_RUN)]
    return "\\clearpage\n".join("\n".join(each) for each in runs)


def _labels(rows: list[dict[str, Any]]) -> tuple[list[str], str]:
    """Each population's name with its marks, and the note that explains them."""
    meanings = cautions(rows)
    counts = Counter(row["name"] for row in rows)
    numbers = {code: number for number, code in enumerate(meanings, 1)}
    notes = [rf"$^{{\dagger {numbers[code]}}}$Warning: {text} ({escaped(code)})." for code, text in meanings.items()]
    labels, any_assumed = [], False
    for row in rows:
        label = escaped(row["name"]) + (f" ({row['population']})" if counts[row["name"]] > 1 else "")
        own = sorted(numbers[code] for code in row["flags"].split())
        if own:
            label += rf"$^{{\dagger {','.join(map(str, own))}}}$"
        if not {"pmra_error", "pmdec_error", "parallax_error"}.isdisjoint(row["assumed"].split()):
            label, any_assumed = label + r"\,$^\ast$", True
        labels.append(label)
    if any_assumed:
        notes.append(r"$^\ast$The catalogue lacks astrometric errors, and the intervals rest on assumed ones.")
    return labels, " ".join(notes)


def _mass_function_table(masses: Table) -> list[str]:
    heads = [("Pop.", ""), ("Mass", r"$M_\odot$"), ("Seen", ""), ("Completeness", ""), ("Corrected", "")]
    body = []
    for row in masses:
        is_counted = "count" in masses.colnames and not np.ma.is_masked(row["count"])
        count = (
            with_interval({"low": row["low"], "median": row["count"], "high": row["high"]}) if is_counted else _MISSING
        )
        edges = f"{row['mass_low']:.3g}--{row['mass_high']:.3g}"
        body.append([str(row["population"]), edges, f"{row['seen']:.1f}", f"{row['completeness']:.2f}", count])
    caption = r"The number of systems in bins of the primary's mass: as seen, and corrected, with 90\% intervals."
    return _floats(caption, heads, body)


def cluster_tables(rows: list[dict[str, Any]], masses: Table | None) -> str:
    """The main parameters, in tables that each fit a page's width, and then the bins of the mass functions."""
    labels, note = _labels(rows)
    floats = []
    for title, offered in _CLUSTER_TABLES.items():
        heads = {name: head for name, head in offered.items() if any(name in row["parameters"] for row in rows)}
        body = [
            [label, str(row["n_members"])]
            + [with_interval(row["parameters"][name]) if name in row["parameters"] else _MISSING for name in heads]
            for label, row in zip(labels, rows)
        ]
        if heads:
            caption = rf"{title}: medians and 90\% intervals."
            floats += _floats(caption, [("Cluster", ""), ("$N$", ""), *heads.values()], body, note)
    return _in_runs(floats + ([] if masses is None else _mass_function_table(masses)))


def _measured(row: Any, name: str, assumed: list[str]) -> str:
    value = row[name]
    if np.ma.is_masked(value):
        return _MISSING
    errors = [row[name + end] for end in ("_error", "_std") if name + end in row.colnames and name + end not in assumed]
    if name in _FIXED_DECIMALS or not errors or np.ma.is_masked(errors[0]):
        return f"${_number(float(value), _FIXED_DECIMALS.get(name, 2))}$"
    decimals = _decimals(float(errors[0]))
    return f"${_number(float(value), decimals)}\\pm{_number(float(errors[0]), decimals)}$"


def member_table(members: Table, has_several_fields: bool) -> str:
    """The first rows, as a guide to the machine-readable table. An error that may have been assumed is not printed."""
    heads = {name: head for name, head in _MEMBER_COLUMNS.items() if name in members.colnames}
    assumed = [name for name in members.colnames if "assumed" in members[name].description.lower()]
    texts = {"name": "Field", "id": "Source"} if has_several_fields else {"id": "Source"}
    body = [
        [*(escaped(str(row[name])) for name in texts), *(_measured(row, name, assumed) for name in heads)]
        for row in members[:SAMPLE_ROWS]
    ]
    caption = f"The first {len(body)} of the {len(members)} members. The machine-readable table has them all."
    note = "$p$ is the probability of membership, and Pop.\\ is the likeliest population."
    if "parallax_error" in assumed:
        note += " The parallaxes have no errors here, since those were assumed."
    return _in_runs(_floats(caption, [*((title, "") for title in texts.values()), *heads.values()], body, note))


DOCUMENT = r"""\documentclass{article}
\usepackage[margin=15mm]{geometry}
\usepackage{natbib}
\begin{document}
\section*{Methods}
\input{methods}

\input{clusters}
\input{members}
\clearpage
\bibliographystyle{plainnat}
\bibliography{references}
\end{document}
"""
