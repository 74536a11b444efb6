"""A script for torchrun that makes its own process group: torchrun --nproc-per-node 2 fit_on_ranks.py"""

import torch
import torch.distributed as dist

import miectorch
from miectorch.simulate import Population, dance_catalog

dist.init_process_group("nccl" if torch.cuda.is_available() else "gloo")
table = dance_catalog(1000, "map2", population=Population(member_fraction=0.1)).catalog
result = miectorch.fit(table, method="laplace")  # every rank calls this, and gets the whole result
if dist.get_rank() == 0:
    print(f"{result} on {result.summary['ranks']} ranks")
dist.destroy_process_group()
