"""Fits an astropy Table, and saves the run."""

import miectorch
from miectorch.simulate import Population, dance_catalog

table, truth = dance_catalog(1500, "map2", population=Population(member_fraction=0.1))
result = miectorch.fit(table, color="i-K", bands=["Y", "J", "H", "K"], method="laplace")
print(result.members["id", "p_member", "av"][result.members["member"]])
print(miectorch.evaluate(result.members["p_member"], truth["true_member"]))
result.save("run", overwrite=True)
