"""The works that a run can rest on, and their BibTeX."""

from collections.abc import Iterable

_AA = r"Astronomy \& Astrophysics"
_MNRAS = "Monthly Notices of the Royal Astronomical Society"
_APJ, _APJS, _AJ = "The Astrophysical Journal", "The Astrophysical Journal Supplement", "The Astronomical Journal"
# Authors, year, journal, volume and first page.
ARTICLES = {
    "Olivares2021": ("Olivares, J. and Bouy, H. and Sarro, L. M. and others", 2021, _AA, 649, "A159"),
    "Gaia2016": ("{Gaia Collaboration} and Prusti, T. and others", 2016, _AA, 595, "A1"),
    "Gaia2018": ("{Gaia Collaboration} and Brown, A. G. A. and others", 2018, _AA, 616, "A1"),
    "Gaia2023": ("{Gaia Collaboration} and Vallenari, A. and others", 2023, _AA, 674, "A1"),
    "Skrutskie2006": ("Skrutskie, M. F. and others", 2006, _AJ, 131, "1163"),
    "Lindegren2018": ("Lindegren, L. and others", 2018, _AA, 616, "A2"),
    "Lindegren2021": ("Lindegren, L. and Bastian, U. and Biermann, M. and others", 2021, _AA, 649, "A4"),
    "CantatGaudin2021": ("Cantat-Gaudin, T. and Brandt, T. D.", 2021, _AA, 649, "A124"),
    "ElBadry2021": ("El-Badry, K. and Rix, H.-W. and Heintz, T. M.", 2021, _MNRAS, 506, "2269"),
    "Riello2021": ("Riello, M. and others", 2021, _AA, 649, "A3"),
    "Vasiliev2021": ("Vasiliev, E. and Baumgardt, H.", 2021, _MNRAS, 505, "5978"),
    "Cardelli1989": ("Cardelli, J. A. and Clayton, G. C. and Mathis, J. S.", 1989, _APJ, 345, "245"),
    "Danielski2018": ("Danielski, C. and Babusiaux, C. and Ruiz-Dern, L. and others", 2018, _AA, 614, "A19"),
    "Fitzpatrick2019": ("Fitzpatrick, E. L. and Massa, D. and Gordon, K. D. and others", 2019, _APJ, 886, "108"),
    "Pecaut2013": ("Pecaut, M. J. and Mamajek, E. E.", 2013, _APJS, 208, "9"),
    "Bressan2012": ("Bressan, A. and Marigo, P. and Girardi, L. and others", 2012, _MNRAS, 427, "127"),
    "Choi2016": ("Choi, J. and Dotter, A. and Conroy, C. and others", 2016, _APJ, 823, "102"),
    "Baraffe2015": ("Baraffe, I. and Homeier, D. and Allard, F. and Chabrier, G.", 2015, _AA, 577, "A42"),
    "Hidalgo2018": ("Hidalgo, S. L. and Pietrinferni, A. and Cassisi, S. and others", 2018, _APJ, 856, "125"),
    "Plummer1911": ("Plummer, H. C.", 1911, _MNRAS, 71, "460"),
    "King1962": ("King, I.", 1962, _AJ, 67, "471"),
    "Hoffman2014": ("Hoffman, M. D. and Gelman, A.", 2014, "Journal of Machine Learning Research", 15, "1593"),
    "Bingham2019": ("Bingham, E. and Chen, J. P. and others", 2019, "Journal of Machine Learning Research", 20, "1"),
    "Paszke2019": ("Paszke, A. and others", 2019, "Advances in Neural Information Processing Systems", 32, "8024"),
    "Astropy2022": ("{Astropy Collaboration} and Price-Whelan, A. M. and others", 2022, _APJ, 935, "167"),
    "Harris2020": ("Harris, C. R. and others", 2020, "Nature", 585, "357"),
    "Virtanen2020": ("Virtanen, P. and others", 2020, "Nature Methods", 17, "261"),
}


def bibtex(keys: Iterable[str]) -> str:
    """An entry for each of the `keys`, in the short form that astronomy's journals print."""
    fields = ("author", "year", "journal", "volume", "pages")
    return "\n".join(
        f"@article{{{key},\n"
        + "".join(f"  {name} = {{{text}}},\n" for name, text in zip(fields, ARTICLES[key]))
        + "}\n"
        for key in sorted(set(keys))
    )
