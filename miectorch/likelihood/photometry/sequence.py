"""The cluster's sequence: each magnitude as a cubic B-spline of the true colour."""

from typing import Any

import torch
from torch import Tensor, nn

from ..parameters import as_floats

DEGREE = 3


def spline_basis(color: Tensor, knots: Tensor) -> Tensor:
    """The clamped cubic B-splines on increasing `knots` (each end once), [..., len(knots) + 2], by Cox-de Boor.

    A colour beyond the knots counts as the nearest end.
    """
    padded = torch.cat([knots[:1].expand(DEGREE), knots, knots[-1:].expand(DEGREE)])
    x = torch.clamp(color, knots[0], knots[-1])[..., None]
    interval = (x >= knots[1:-1]).sum(-1, keepdim=True) + DEGREE
    basis = (interval == torch.arange(len(padded) - 1, device=knots.device)).to(x.dtype)
    for degree in range(1, DEGREE + 1):
        span = padded[degree:] - padded[:-degree]
        rising = (x - padded[:-degree]) / torch.where(span > 0, span, 1)
        basis = (rising * basis)[..., :-1] + ((1 - rising) * basis)[..., 1:]
    return basis


class SplineSequence(nn.Module):
    """s(c) = (c, S_1(c) ... S_B(c)). `knots` is [knots] and `coefficients` [bands, knots + 2], in mag.

    >>> SplineSequence([0.0, 3.0], [[10.0, 12, 14, 16]])(torch.tensor(1.5)).tolist()
    [1.5, 13.0]
    """

    knots: Tensor

    def __init__(self, knots: Any, coefficients: Any) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(as_floats(coefficients))
        self.register_buffer("knots", as_floats(knots, self.coefficients))
        if self.coefficients.shape[1:] != (len(self.knots) + 2,) or not (self.knots.diff() > 0).all():
            raise ValueError("knots must increase, with each end given once, and each band needs len(knots) + 2 values")

    def forward(self, color: Tensor) -> Tensor:
        """The features of an unreddened single star of true `color` (mag): [...] to [..., 1 + bands]."""
        return torch.cat([color[..., None], spline_basis(color, self.knots) @ self.coefficients.T], -1)
