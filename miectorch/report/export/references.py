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
    "Katz2023": ("Katz, D. and Sartoretti, P. and Guerrier, A. and others", 2023, _AA, 674, "A5"),
    "Blomme2023": ("Blomme, R. and Fr{\\'e}mat, Y. and Sartoretti, P. and others", 2023, _AA, 674, "A7"),
    "Gordon2023": ("Gordon, K. D. and Clayton, G. C. and Decleir, M. and others", 2023, _APJ, 950, "86"),
    "Vasiliev2021": ("Vasiliev, E. and Baumgardt, H.", 2021, _MNRAS, 505, "5978"),
    "Cardelli1989": ("Cardelli, J. A. and Clayton, G. C. and Mathis, J. S.", 1989, _APJ, 345, "245"),
    "Danielski2018": ("Danielski, C. and Babusiaux, C. and Ruiz-Dern, L. and others", 2018, _AA, 614, "A19"),
    "Fitzpatrick2019": ("Fitzpatrick, E. L. and Massa, D. and Gordon, K. D. and others", 2019, _APJ, 886, "108"),
    "Pecaut2013": ("Pecaut, M. J. and Mamajek, E. E.", 2013, _APJS, 208, "9"),
    "Bressan2012": ("Bressan, A. and Marigo, P. and Girardi, L. and others", 2012, _MNRAS, 427, "127"),
    "Choi2016": ("Choi, J. and Dotter, A. and Conroy, C. and others", 2016, _APJ, 823, "102"),
    "Baraffe2015": ("Baraffe, I. and Homeier, D. and Allard, F. and Chabrier, G.", 2015, _AA, 577, "A42"),
    "Hidalgo2018": ("Hidalgo, S. L. and Pietrinferni, A. and Cassisi, S. and others", 2018, _APJ, 856, "125"),
    "Somers2020": ("Somers, G. and Cao, L. and Pinsonneault, M. H.", 2020, _APJ, 891, "29"),
    "Bedard2020": ("B{\\'e}dard, A. and Bergeron, P. and Brassard, P. and Fontaine, G.", 2020, _APJ, 901, "93"),
    "Cummings2018": ("Cummings, J. D. and Kalirai, J. S. and Tremblay, P.-E. and others", 2018, _APJ, 866, "21"),
    "Plummer1911": ("Plummer, H. C.", 1911, _MNRAS, 71, "460"),
    "Elson1987": ("Elson, R. A. W. and Fall, S. M. and Freeman, K. C.", 1987, _APJ, 323, "54"),
    "King1962": ("King, I.", 1962, _AJ, 67, "471"),
    "Hoffman2014": ("Hoffman, M. D. and Gelman, A.", 2014, "Journal of Machine Learning Research", 15, "1593"),
    "Bingham2019": (
        "Bingham, E. and Chen, J. P. and others",
        2019,
        "Journal of Machine Learning Research",
        20,
        "28:1--28:6",
    ),
    "Paszke2019": ("Paszke, A. and others", 2019, "Advances in Neural Information Processing Systems", 32, "8024"),
    "Astropy2022": ("{Astropy Collaboration} and Price-Whelan, A. M. and others", 2022, _APJ, 935, "167"),
    "Harris2020": ("Harris, C. R. and others", 2020, "Nature", 585, "357"),
    "Virtanen2020": ("Virtanen, P. and others", 2020, "Nature Methods", 17, "261"),
}
TITLES = {
    "Olivares2021": "Miec: A Bayesian hierarchical model for the analysis of nearby young open clusters",
    "Gaia2016": "The Gaia mission",
    "Gaia2018": "Gaia Data Release 2. Summary of the contents and survey properties",
    "Gaia2023": "Gaia Data Release 3. Summary of the content and survey properties",
    "Skrutskie2006": "The Two Micron All Sky Survey (2MASS)",
    "Lindegren2018": "Gaia Data Release 2. The astrometric solution",
    "Lindegren2021": "Gaia Early Data Release 3. Parallax bias versus magnitude, colour, and position",
    "CantatGaudin2021": "Characterizing and correcting the proper motion bias of the bright Gaia EDR3 sources",
    "ElBadry2021": "A million binaries from Gaia eDR3: sample selection and validation of Gaia parallax uncertainties",
    "Riello2021": "Gaia Early Data Release 3. Photometric content and validation",
    "Katz2023": "Gaia Data Release 3. Properties and validation of the radial velocities",
    "Blomme2023": "Gaia Data Release 3. Hot-star radial velocities",
    "Gordon2023": (
        "One Relation for All Wavelengths: The Far-ultraviolet to Mid-infrared Milky Way Spectroscopic R(V)-dependent "
        "Dust Extinction Relationship"
    ),
    "Vasiliev2021": "Gaia EDR3 view on galactic globular clusters",
    "Cardelli1989": "The Relationship between Infrared, Optical, and Ultraviolet Extinction",
    "Danielski2018": "The empirical Gaia G-band extinction coefficient",
    "Fitzpatrick2019": (
        "An Analysis of the Shapes of Interstellar Extinction Curves. VII. Milky Way Spectrophotometric "
        "Optical-through-ultraviolet Extinction and Its R-dependence"
    ),
    "Pecaut2013": "Intrinsic Colors, Temperatures, and Bolometric Corrections of Pre-main-sequence Stars",
    "Bressan2012": "PARSEC: stellar tracks and isochrones with the PAdova and TRieste Stellar Evolution Code",
    "Choi2016": "MESA Isochrones and Stellar Tracks (MIST). I. Solar-scaled Models",
    "Baraffe2015": (
        "New evolutionary models for pre-main sequence and main sequence low-mass stars down to the hydrogen-burning limit"
    ),
    "Hidalgo2018": "The Updated BaSTI Stellar Evolution Models and Isochrones. I. Solar-scaled Calculations",
    "Somers2020": (
        "The SPOTS Models: A Grid of Theoretical Stellar Evolution Tracks and Isochrones for Testing the Effects of "
        "Starspots on Structure and Colors"
    ),
    "Bedard2020": (
        "On the Spectral Evolution of Hot White Dwarf Stars. I. A Detailed Model Atmosphere Analysis of Hot White Dwarfs "
        "from SDSS DR12"
    ),
    "Cummings2018": "The White Dwarf Initial-Final Mass Relation for Progenitor Stars from 0.85 to 7.5 Solar Masses",
    "Plummer1911": "On the problem of distribution in globular star clusters",
    "Elson1987": "The structure of young star clusters in the Large Magellanic Cloud",
    "King1962": "The structure of star clusters. I. An empirical density law",
    "Hoffman2014": "The No-U-Turn Sampler: Adaptively Setting Path Lengths in Hamiltonian Monte Carlo",
    "Bingham2019": "Pyro: Deep Universal Probabilistic Programming",
    "Paszke2019": "PyTorch: An Imperative Style, High-Performance Deep Learning Library",
    "Astropy2022": (
        "The Astropy Project: Sustaining and Growing a Community-oriented Open-source Project and the Latest Major "
        "Release (v5.0) of the Core Package"
    ),
    "Harris2020": "Array programming with NumPy",
    "Virtanen2020": "SciPy 1.0: fundamental algorithms for scientific computing in Python",
}


def bibtex(keys: Iterable[str]) -> str:
    """An entry for each of the `keys`. A title has a second pair of braces, which keeps its capitals."""
    fields = ("author", "year", "journal", "volume", "pages")
    return "\n".join(
        f"@article{{{key},\n"
        + "".join(f"  {name} = {{{text}}},\n" for name, text in zip(fields, ARTICLES[key]))
        + f"  title = {{{{{TITLES[key]}}}}},\n}}\n"
        for key in sorted(set(keys))
    )
