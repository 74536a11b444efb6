"""A paper's LaTeX table, as tab-separated text."""

import re

_BODY = re.compile(
    r"\\begin\{(?:tabular|longtable|deluxetable)\*?\}(?:\[\w+\])?\{(?:[^{}]|\{[^{}]*\})*\}(.*?)\\end\{", re.S
)
_MARKUP = re.compile(
    r"\\(?:tablecaption|caption|label|cline|cmidrule|tablenotemark|tablewidth|tabletypesize)\{[^{}]*\}"
    r"|\\(?:hline|toprule|midrule|bottomrule|endhead|endfirsthead|enddata|noalign\{[^{}]*\})"
    r"|\\(?:tablehead|colhead|mathrm|textrm|text|rm|phn|phs)\b|\\[,;!]|[${}]"
)
_PLUS_MINUS = re.compile(r"\\pm\b|\\pm(?=\d)|\u00b1")


def _cells(row: str) -> list[str]:
    cells = [" ".join(cell.replace("~", " ").split()) for cell in re.split(r"(?<!\\)&", row)]
    return [re.sub(r"\\(?:ldots|dots|cdots|nodata)", "", re.sub(r"\\([_&%#])", r"\1", cell)) for cell in cells]


def latex_as_tabs(text: str) -> str:
    """The first table in `text`. A column of `value \\pm error` becomes two."""
    found = _BODY.search(re.sub(r"(?<!\\)%.*", "", text))
    body = _MARKUP.sub("", found[1].replace(r"\startdata", r"\\")) if found else ""
    rows = [_cells(row) for row in re.split(r"\\\\(?:\[\w+\])?", body) if row.strip()]
    paired = {index for row in rows for index, cell in enumerate(row) if _PLUS_MINUS.search(cell)}
    lines = []
    for number, row in enumerate(rows):
        errors = []
        for index in sorted(paired & set(range(len(row)))):
            row[index], error = (*(part.strip() for part in _PLUS_MINUS.split(row[index], 1)), "")[:2]
            errors.append(f"e_{row[index]}" if number == 0 else error)
        lines.append("\t".join(re.sub(r"^([+-]) ", r"\1", cell) for cell in row + errors))
    return "\n".join(lines)
