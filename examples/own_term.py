"""Adds a term of one's own to a whole fit: young stars vary, and more so in the blue."""

import tempfile

import numpy as np
import pyro.distributions as dist
import torch

import miectorch
from miectorch.likelihood import Tables, Term
from miectorch.simulate import Population, dance_catalog


class Variability(Term):
    """Members scatter along `pattern`, which has an entry for the colour and then one for each band."""

    def __init__(self, pattern: list[float]) -> None:
        super().__init__()
        self.register_buffer("pattern", torch.tensor(pattern, dtype=torch.float64))

    def priors(self) -> dict:
        return {"amplitude": dist.LogNormal(-2.0, 1.0)}

    def forward(self, tables: Tables, amplitude: torch.Tensor) -> Tables:
        return tables._replace(scatter=tables.scatter + amplitude**2 * torch.outer(self.pattern, self.pattern))


# A catalogue whose members vary by 0.3 mag in Y.
table, truth = dance_catalog(800, "none", population=Population(member_fraction=0.3))
phase = np.random.default_rng(0).normal(0, 0.3, len(table)) * truth["true_member"]
for band, share in {"i": 0.2, "Y": 1.0, "J": 0.7, "H": 0.4, "K": 0.2}.items():
    table[band] += share * phase

miectorch.register_term("variability", Variability([0.0, 1.0, 0.7, 0.4, 0.2]))
with tempfile.TemporaryDirectory() as folder:
    miectorch.fit(table, terms=["variability"], color_components=4, astrometry_components=2, report=False, out=folder)
    amplitude = miectorch.load(folder).summary["parameters"]["variability_amplitude"]
print(f"Amplitude: {amplitude['median']:.1f} mag, by {amplitude['method']}")
