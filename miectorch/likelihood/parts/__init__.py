"""Parts: the factors of a population's density that see each source's own data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ...kernels.interface import Tables

Data = Mapping[str, Tensor]
MEASURED = ("astrometry", "astrometry_covariance", "photometry", "photometry_covariance")


class Part(nn.Module, ABC):
    """A factor of each member's density, beside the field's density of the same data. See `miectorch.register_term`.

    `columns` names the columns of the catalogue that it reads. Its methods get them in `data`, each [sources], along with
    `astrometry`, `photometry` and their `_covariance`. A source that lacks one of the columns is left out of this factor.

    >>> class Lithium(Part):
    ...     columns = ("lithium",)
    ...
    ...     def forward(self, data, tables):
    ...         return torch.distributions.Normal(300, 50).log_prob(data["lithium"])
    ...
    ...     def log_field(self, data):
    ...         return torch.distributions.Normal(0, 100).log_prob(data["lithium"])
    >>> bool(Lithium()(data := {"lithium": torch.tensor(280.0)}, None) > Lithium().log_field(data))
    True
    """

    columns: tuple[str, ...] = ()
    is_astrometry = False  # whether it takes the place of the astrometric Gaussians, and does not multiply them

    def absent(self) -> list[float]:
        """The columns of a source of which nothing is known."""
        return [math.nan] * len(self.columns)

    def priors(self) -> dict[str, Distribution]:
        """The Pyro distribution of each of its parameters, by name."""
        return {}

    @abstractmethod
    def forward(self, data: Data, tables: Tables, **parameters: Tensor) -> Tensor:
        """The log density of each source's data if it is a member of the population of these `tables`, [sources]."""

    @abstractmethod
    def log_field(self, data: Data) -> Tensor:
        """The same if it is a field star. Like the rest of the field, this is fixed while a population is fitted."""


class Parts(nn.ModuleDict):
    """A population's parts by name. Their columns stand side by side, and their parameters end to end."""

    def __init__(self, parts: Mapping[str, Part] | None = None) -> None:
        super().__init__(parts)
        self.shapes = {
            name: {key: prior.batch_shape + prior.event_shape for key, prior in part.priors().items()}
            for name, part in (parts or {}).items()
        }

    def each(self) -> list[Part]:
        """In order."""
        return [part for part in self.values() if isinstance(part, Part)]

    def joined(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """The parameters NAME_PARAMETER among `values`, as [..., entries]. `like` is [..., anything]."""
        own = [values[f"{name}_{key}"] for name, shapes in self.shapes.items() for key in shapes]
        return torch.cat([like[..., :0], *(each.reshape(*like.shape[:-1], -1) for each in own)], -1)

    def _parameters_of(self, values: Tensor) -> Iterator[dict[str, Tensor]]:
        pieces = iter(values.split([shape.numel() for own in self.shapes.values() for shape in own.values()], -1))
        for shapes in self.shapes.values():
            yield {key: next(pieces).reshape(values.shape[:-1] + shape) for key, shape in shapes.items()}

    def _data_of(self, measured: Data, columns: Tensor) -> Iterator[tuple[Data, Tensor]]:
        """Each part's data, and a mask of the sources that have them. A gap is filled, so that no gradient is NaN."""
        for part, own in zip(self.each(), columns.split([len(part.columns) for part in self.each()], -1)):
            filled = dict(zip(part.columns, own.nan_to_num(1.0).unbind(-1)))
            yield filled | dict(measured), ~own.isnan().any(-1)

    def log_members(self, measured: Data, columns: Tensor, tables: Any, values: Tensor, start: int = 0) -> Tensor:
        """The sum of the parts' log densities, from the part at `start` on. columns is [sources, all of theirs]."""
        own = list(zip(self.each(), self._data_of(measured, columns), self._parameters_of(values)))[start:]
        terms = [torch.where(has, part(data, tables, **parameters), 0) for part, (data, has), parameters in own]
        return sum(terms, columns.new_zeros(columns.shape[:-1]))

    def log_field(self, measured: Data, columns: Tensor) -> Tensor:
        """The sum of their field's log densities."""
        own = zip(self.each(), self._data_of(measured, columns))
        terms = [torch.where(has, part.log_field(data), 0) for part, (data, has) in own]
        return sum(terms, columns.new_zeros(columns.shape[:-1]))
