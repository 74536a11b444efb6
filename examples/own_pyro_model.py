"""Puts a likelihood term into one's own Pyro model: here a Student-t prior on the mean motion."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

import miectorch
from miectorch.likelihood import ClusterAstrometry
from miectorch.simulate import Population, dance_catalog

catalog = miectorch.read_catalog(dance_catalog(100, "none", population=Population(1.0)).catalog)
data = torch.tensor(catalog.astrometry).float(), torch.tensor(catalog.astrometry_covariance).float()
cluster = ClusterAstrometry(
    [0.45, 0.45, 0.1], [0.0, 0.0], torch.tensor([3.0, 20.0, 150.0])[:, None, None] * torch.eye(2)
)


def model() -> None:
    mean = pyro.sample("mean", dist.StudentT(3, torch.tensor([15.0, -40.0]), 5.0).to_event(1))
    pyro.factor("stars", torch.func.functional_call(cluster, {"mean": mean}, data).sum())


pyro.set_rng_seed(0)
mcmc = MCMC(NUTS(model), num_samples=50, warmup_steps=50, disable_progbar=True)
mcmc.run()
print("Mean motion: {:.0f}, {:.0f} mas/yr".format(*mcmc.get_samples()["mean"].mean(0)))
