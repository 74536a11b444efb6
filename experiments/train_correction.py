"""Learns a correction to the isochrones that many clusters share, in minibatches under DistributedDataParallel.

Run it by itself, or as `torchrun --standalone --nproc-per-node 2 experiments/train_correction.py`. The clusters are
simulated calibrators of known age and distance, without dust, and the isochrones have a planted error in BP. A run that
is stopped goes on from its last epoch.
"""

import os
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as distributed
from astropy.table import Table
from harness import Experiment
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from miectorch._support.files.atomic import atomic_path
from miectorch.likelihood import StellarPhotometry
from miectorch.simulate import Cluster, region_catalog, toy_isochrones
from miectorch.stars.templates import COLOR_NODES

PLANTED = np.array([0.0, 0.0, 0.03, 0.07, 0.1, 0.1])  # mag that the isochrones' BP lacks, at the COLOR_NODES
PRIOR = 0.2  # mag


class Calibrator(NamedTuple):
    """One cluster's fitted module, its data, and the parameters that are known and not fitted."""

    module: StellarPhotometry
    data: tuple
    weights: Tensor
    known: dict[str, Tensor]
    band: int


class Clusters(Dataset):
    """Each is fitted once, by all ranks together, and kept as a run folder."""

    def __init__(self, experiment: Experiment, numbers: range) -> None:
        self.items = [self._fitted(experiment, number) for number in numbers]

    @staticmethod
    def _fitted(experiment: Experiment, number: int) -> Calibrator:
        rng = np.random.default_rng([experiment.seed, number])
        cluster = Cluster(
            experiment.config["systems"],
            rng.uniform(8.6, 9.2),
            rng.uniform(100, 250),
            av=0,
            disc_fraction=0,
            scatter=0.01,
        )
        table = region_catalog([cluster], 0, 4, seed=int(rng.integers(2**31))).catalog
        table.remove_columns([band + end for band in ("J", "H", "Ks") for end in ("", "_error")])
        settings = {"isochrones": experiment.out / "isochrones.csv", "distance": cluster.distance, "av_max": 0}
        result = experiment.fit(table, f"cluster_{number}", **settings)
        model = result.populations[0].stars
        stars, weights, picks = result.stellar_data()
        known = {
            "age_shift": [cluster.log_age - model.family.log_age],
            "small_star_shift": [0, 0],
            "giant_shift": [0, 0],
        }
        tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in known.items()}
        return Calibrator(
            model.module().requires_grad_(False), (stars, picks), weights, tensors, model.family.bands.index("BP")
        )

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Calibrator:
        return self.items[index]


class SharedCorrection(nn.Module):
    """What to add to BP at each colour node, in place of each cluster's own corrections."""

    def __init__(self) -> None:
        super().__init__()
        self.magnitudes = nn.Parameter(torch.zeros(len(COLOR_NODES), dtype=torch.float64))

    def forward(self, batch: list[Calibrator]) -> Tensor:
        """The mean log density of a star."""
        total = 0
        for module, data, weights, known, band in batch:
            sigmas = self.magnitudes[:, None] * (torch.arange(module.model_error.shape[1]) == band) / module.model_error
            total = total + weights @ torch.func.functional_call(
                module, known | {"discrepancy": sigmas.flatten()}, data
            )
        return total / sum(each.weights.sum() for each in batch)


def wrong_isochrones() -> Table:
    table = toy_isochrones(np.arange(8.2, 9.7, 0.1))
    table["BP"] -= np.interp(table["BP"] - table["RP"], np.add(COLOR_NODES, PLANTED), PLANTED)
    return table["log_age", "mass", "G", "BP", "RP"]


def train(experiment: Experiment, model: SharedCorrection, seen: Clusters, unseen: Clusters) -> list[dict[str, float]]:
    """Returns a row of the curves for each epoch."""
    config = experiment.config
    path = experiment.out / "checkpoint.pt"
    curves = []
    optimizer = torch.optim.Adam(model.parameters(), config["learning_rate"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, config["epochs"])
    parts = {"model": model, "optimizer": optimizer, "schedule": schedule}
    if path.exists():
        saved = torch.load(path)
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        curves = saved["curves"]
    together = DistributedDataParallel(model)
    sampler = DistributedSampler(seen, seed=experiment.seed)
    stars = sum(float(each.weights.sum()) for each in seen.items)
    for epoch in range(len(curves), config["epochs"]):
        sampler.set_epoch(epoch)
        for batch in DataLoader(seen, config["batch"], sampler=sampler, collate_fn=list):
            optimizer.zero_grad()
            ((model.magnitudes / PRIOR).square().sum() / 2 / stars - together(batch)).backward()
            optimizer.step()
        schedule.step()
        with torch.no_grad():
            curves.append({"epoch": epoch + 1, "seen": model(seen.items).item(), "unseen": model(unseen.items).item()})
        if distributed.get_rank() == 0:
            with atomic_path(path) as partial:
                torch.save({name: part.state_dict() for name, part in parts.items()} | {"curves": curves}, partial)
            Table(curves).write(experiment.out / "curves.ecsv", overwrite=True)
    return curves


def main() -> None:
    alone = {} if "RANK" in os.environ else {"store": distributed.HashStore(), "rank": 0, "world_size": 1}
    distributed.init_process_group("gloo", **alone)
    is_first = distributed.get_rank() == 0
    for rank in range(distributed.get_world_size()):  # in turn, since each writes into the one folder
        if rank == distributed.get_rank():
            experiment = Experiment(__doc__)
            wrong_isochrones().write(experiment.out / "isochrones.csv", overwrite=True)
        distributed.barrier()
    count = experiment.config["clusters"]
    model = SharedCorrection()
    seen = Clusters(experiment, range(count))
    unseen = Clusters(experiment, range(count, count + experiment.config["unseen"]))
    with torch.no_grad():
        before = model(unseen.items).item()
    curves = train(experiment, model, seen, unseen)
    if is_first:
        rows = zip(COLOR_NODES, PLANTED.tolist(), model.magnitudes.tolist())
        experiment.table("correction", [dict(zip(("color", "planted", "learnt"), row)) for row in rows])
        experiment.table("unseen", [{"log_density_before": before, "log_density_after": curves[-1]["unseen"]}])
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
