"""The extinction law, and the closed-form integral of a Gaussian over A_V."""

from typing import Any

import torch
from torch import Tensor, nn

from ...stars.dust.cardelli import cardelli, unchecked_cardelli
from ..gaussian import HALF_LOG_2PI, log_interval_mass
from ..large.chunks import is_traced
from ..parameters import as_floats

NARROW = 0.01  # a range of A_V below this many sigmas is represented by its middle


class ExtinctionLaw(nn.Module):
    """A_lambda / A_V of Cardelli, Clayton & Mathis (1989), with R_V as a parameter.

    >>> print(f"{ExtinctionLaw(3.1)(torch.tensor(5495.0)).item():.2f}")
    1.00
    """

    def __init__(self, rv: Any = 3.1) -> None:
        super().__init__()
        self.rv = nn.Parameter(as_floats(rv))

    def forward(self, wavelength: Tensor) -> Tensor:
        """The ratio at `wavelength` (angstrom, 1,000 to 33,333, any shape)."""
        return (unchecked_cardelli if is_traced() else cardelli)(wavelength, self.rv)


def _limits(t: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the range is narrow, and elsewhere its start and width in sigmas. Narrow ranges get safe values."""
    narrow = scale * (high - low) < NARROW
    return narrow, torch.where(narrow, 0, scale * low - t), torch.where(narrow, 1, scale * (high - low))


def log_av_integral(t: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """log of the mean of exp(-(t - scale A)^2 / 2) over A uniform in [low, high] (mag). Arguments broadcast."""
    narrow, start, width = _limits(t, scale, low, high)
    wide = log_interval_mass(start, start + width) + HALF_LOG_2PI - width.log()
    return torch.where(narrow, -0.5 * (t - scale * (low + high) / 2).square(), wide)


def av_moments(t: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (mag) and variance of A under the integrand of `log_av_integral`: a truncated normal's."""
    narrow, start, width = _limits(t, scale, low, high)
    stop = start + width
    log_mass = log_interval_mass(start, stop) + HALF_LOG_2PI
    at_start, at_stop = ((-0.5 * edge.square() - log_mass).exp() for edge in (start, stop))
    shift = at_start - at_stop
    variance = 1 + start * at_start - stop * at_stop - shift.square()
    per_sigma = (high - low) / width
    flat = (high - low).square() / 12
    # Far in a tail these differences cancel; the clamps keep what is left inside the range.
    mean = torch.minimum(low + ((shift - start) * per_sigma).clamp(min=0), high).nan_to_num()
    variance = torch.minimum(variance.clamp(min=0) * per_sigma.square(), flat).nan_to_num()
    return torch.where(narrow, (low + high) / 2, mean), torch.where(narrow, flat, variance)
