"""ESA's extinction law for Gaia EDR3 and DR3 (Fitzpatrick et al. 2019, by the method of Danielski et al. 2018)."""

from typing import Any

COLOR_RANGE, MAX_AV = (-0.06, 2.5), 20.0  # where the coefficients hold, in BP-RP and mag; beyond, the edge's value
TYPICAL_STAR = (1.6, 2.0)  # BP-RP and A_V of a late K member of an embedded cluster, where one ratio must serve

# Of 1, X, X^2, X^3, A, A^2, A^3, XA, AX^2 and XA^2, with X the true BP-RP. Credit: ESA/Gaia/DPAC.
_COEFFICIENTS = {
    "G": (0.99596972, -0.15972646, 0.012238074, 9.0726555e-4, -0.037716026, 1.5134750e-3, -2.5236454e-5, 0.011452266, -9.3691499e-4, -2.6029677e-4),
    "BP": (1.15363197, -0.081401299, -0.036013024, 0.019214359, -0.022397548, 8.4056268e-4, -1.3101801e-5, 6.6012408e-3, -8.8224750e-4, -1.1121576e-4),
    "RP": (0.66320788, -0.017984716, 4.9376945e-4, -2.6799441e-3, -6.5142215e-3, 3.3017990e-5, 1.5789423e-6, -7.9800898e-5, 2.5567981e-4, 1.1047658e-5),
}  # fmt: skip
BANDS = tuple(_COEFFICIENTS)


def gaia_ratio(band: str, color: Any, av: Any) -> Any:
    """A_band / A_V of a star of true BP-RP `color` behind `av` (mag). Arrays or tensors, which broadcast."""
    x = color.clip(*COLOR_RANGE)
    a = av.clip(0, MAX_AV)
    c = _COEFFICIENTS[band]
    return (
        c[0]
        + x * (c[1] + x * (c[2] + x * c[3]))
        + a * (c[4] + a * (c[5] + a * c[6]) + x * (c[7] + x * c[8] + a * c[9]))
    )
