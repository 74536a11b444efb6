"""LaTeX tables, rounded to their errors. They need the packages longtable and natbib alone."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

_SPECIAL = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$",
    "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "$": r"{\char36}", "-": "{-}", "\u00df": r"\ss{}", "\u00f8": r"\o{}",
}  # fmt: skip
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u030a": "r", "\u030c": "v", "\u0327": "c"}  # fmt: skip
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
}  # fmt: skip
_MEMBER_COLUMNS = {
    "ra": (r"$\alpha$", "deg"), "dec": (r"$\delta$", "deg"), "parallax": (r"$\varpi$", "mas"), "G_mag": ("$G$", "mag"),
    "p_member": ("$p$", ""), "av": ("$A_V$", "mag"), "mass": ("$M$", r"$M_\odot$"),
}  # fmt: skip
_FIXED_DECIMALS = {"ra": 5, "dec": 5, "p_member": 2, "G_mag": 2}
SAMPLE_ROWS = 20  # of the members; a journal prints the start of a long table


def _character(each: str) -> str:
    if each.isascii():
        return _SPECIAL.get(each, each if each.isprintable() else " ")
    if 0 <= (index := ord(each) - ord("\u03b1")) < len(_GREEK):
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
    if limit := parameter.get("limit"):
        return f"$<{_number(high, decimals)}$" if limit == "upper" else f"$>{_number(low, decimals)}$"
    if low == high:
        return f"${median:g}$"
    return "${}^{{+{}}}_{{-{}}}$".format(*(_number(each, decimals) for each in (median, high - median, median - low)))


def _longtable(caption: str, heads: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> str:
    names, units = (
        " & ".join(each) + r" \\" for each in zip(*((name, f"({unit})" * bool(unit)) for name, unit in heads))
    )
    head = f"\\hline\\hline\n{names}\n{units}\n\\hline\n"
    body = "".join(" & ".join(row) + " \\\\\n" for row in rows)
    return (
        f"\\begin{{longtable}}{{l{'r' * (len(heads) - 1)}}}\n\\caption{{{caption}}}\\\\\n{head}\\endfirsthead\n"
        f"{head}\\endhead\n{body}\\hline\n\\end{{longtable}}\n"
    )


def _label(row: dict[str, Any], rows: list[dict[str, Any]]) -> str:
    several = sum(each["name"] == row["name"] for each in rows) > 1
    return escaped(row["name"]) + f" ({row['population']})" * several + r"$^\dagger$" * bool(row["flags"])


def cluster_tables(rows: list[dict[str, Any]]) -> str:
    """The main parameters, in up to three tables that each fit a page."""
    tables = []
    for title, offered in _CLUSTER_TABLES.items():
        heads = {name: head for name, head in offered.items() if any(name in row["parameters"] for row in rows)}
        body = [
            [_label(row, rows), str(row["n_members"])]
            + [with_interval(row["parameters"][name]) if name in row["parameters"] else _MISSING for name in heads]
            for row in rows
        ]
        caption = f"{title}: medians and 90\\% intervals."
        caption += r" A dagger marks a fit with a warning." * any(row["flags"] for row in rows)
        tables += [_longtable(caption, [("Cluster", ""), ("$N$", ""), *heads.values()], body)] * bool(heads)
    return "\n".join(tables)


def _measured(row: Any, name: str) -> str:
    if np.ma.is_masked(value := row[name]):
        return _MISSING
    errors = [row[name + end] for end in ("_error", "_std") if name + end in row.colnames]
    if name in _FIXED_DECIMALS or not errors or np.ma.is_masked(errors[0]):
        return f"${_number(float(value), _FIXED_DECIMALS.get(name, 2))}$"
    decimals = _decimals(float(errors[0]))
    return f"${_number(float(value), decimals)}\\pm{_number(float(errors[0]), decimals)}$"


def member_table(members: Table) -> str:
    """The first rows, as a guide to the machine-readable table."""
    heads = {name: head for name, head in _MEMBER_COLUMNS.items() if name in members.colnames}
    body = [[escaped(str(row["id"])), *(_measured(row, name) for name in heads)] for row in members[:SAMPLE_ROWS]]
    caption = f"The first {len(body)} of the {len(members)} members. The machine-readable table has them all."
    return _longtable(caption, [("Source", ""), *heads.values()], body)


DOCUMENT = r"""\documentclass{article}
\usepackage[margin=15mm]{geometry}
\usepackage{longtable}
\usepackage{natbib}
\begin{document}
\section*{Methods}
\input{methods}

\small\renewcommand{\arraystretch}{1.3}\setlength{\tabcolsep}{4pt}
\input{clusters}
\input{members}
\bibliographystyle{plainnat}
\bibliography{references}
\end{document}
"""
