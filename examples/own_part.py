"""Adds a column of one's own to a whole fit: young stars turn faster than the field's."""

import numpy as np
import pyro.distributions as dist
import torch

import miectorch
from miectorch.likelihood import Part, Tables
from miectorch.simulate import Cluster, region_catalog


class Rotation(Part):
    """The members' log periods are normal, with a fitted mean and scatter. The field's are known from elsewhere."""

    columns = ("log_period",)

    def priors(self) -> dict:
        return {"mean": dist.Normal(0.8, 0.5), "scatter": dist.LogNormal(-1.5, 0.5)}

    def forward(self, data: dict, tables: Tables, mean: torch.Tensor, scatter: torch.Tensor) -> torch.Tensor:
        return dist.Normal(mean, scatter).log_prob(data["log_period"])

    def log_field(self, data: dict) -> torch.Tensor:
        return dist.Normal(1.3, 0.25).log_prob(data["log_period"])


# A distant cluster that moves like its field. Four stars in five have a period.
table, truth = region_catalog([Cluster(400, distance=1500, av=0.3)], field=4000, radius=0.2)
rng, is_member = np.random.default_rng(0), np.asarray(truth["true_member"]) == 1
periods = rng.normal(np.where(is_member, np.log10(3), 1.3), 0.25)
table["log_period"] = np.where(rng.random(len(table)) < 0.8, periods, np.nan)

miectorch.register_term("rotation", Rotation())
for terms in ([], ["rotation"]):
    result = miectorch.fit(table, terms=terms, method="laplace", photometry=False)
    print(f"With the terms {terms}, {np.sum(result.members['member'] != is_member)} sources are misjudged.")
print(f"Members turn in {10 ** result.summary['parameters']['rotation_mean']['median']:.0f} days.")
