"""Opens a run's draws in ArviZ. Takes a run folder."""

import sys
from pathlib import Path

import arviz

draws = arviz.from_netcdf(Path(sys.argv[1]) / "posterior.nc")
print(arviz.summary(draws, var_names=["member_fraction", "binary_fraction", "pmra", "pmdec"]))
