"""Trains a sequence with torch.optim, from reddened members and a straight first guess."""

import torch

import miectorch
from miectorch.likelihood import ClusterPhotometry, ColorDistribution, SplineSequence
from miectorch.simulate import Population, dance_catalog

catalog = miectorch.read_catalog(dance_catalog(200, "map1", population=Population(1.0, 0.0)).catalog, bands=["K"])
data = [torch.tensor(part).float() for part in (catalog.photometry, catalog.photometry_covariance, catalog.av_max)]

sequence = SplineSequence(knots=[0.8, 4.0, 8.0], coefficients=[[9.0, 10.3, 13.3, 16.4, 18.0]])
colors = ColorDistribution(weights=[1.0], means=[3.0], sigmas=[1.0], color_range=[0.8, 8.0])
model = ClusterPhotometry(sequence, colors, [0.2, 0.2], catalog.features.reddening, color_nodes=150)
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
for _ in range(150):
    optimizer.zero_grad()
    loss = -model(*data).mean()
    loss.backward()
    optimizer.step()
print(f"K at i-K = 3.2: {sequence(torch.tensor(3.2))[1].item():.2f} (the truth is 12.15)")
