"""The commands that simulate. As in `commands`, their imports are local."""

import logging
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.files.atomic import written_together
from .._support.flags import Flag, as_summary
from ..errors import InputError
from .commands import announce
from .console import say
from .settings import given_settings

if TYPE_CHECKING:
    from ..simulate import Simulation

log = logging.getLogger("miectorch")
_TOY_ISOCHRONES = "toy_isochrones.ecsv"


def _refuse_to_replace(paths: list[Path], overwrite: bool) -> None:
    if not overwrite and (taken := [path for path in paths if path.exists()]):
        raise InputError(f"{taken[0]} exists. Choose another --out, or use --overwrite.")


def _write_simulation(simulation: "Simulation", arguments: Namespace, with_isochrones: bool = False) -> Path:
    from ..catalog import write_table
    from ..simulate import toy_isochrones

    tables = dict(zip(("catalog.csv", "truth.csv"), simulation))
    if with_isochrones:
        tables[_TOY_ISOCHRONES] = toy_isochrones()
    paths = [Path(arguments.out, name) for name in tables]
    _refuse_to_replace(paths, arguments.overwrite)
    with written_together(arguments.out) as folder:
        for name, table in tables.items():
            write_table(table, folder / name)
    say(
        f"Simulated {simulation.truth['true_member'].sum():,} members among {len(simulation.truth):,} sources: {paths[0]}, {paths[1]}"
    )
    return paths[0]


def _dust(arguments: Namespace) -> Any:
    from ..simulate import MAPS, GaussianMap

    return GaussianMap(tuple(map(tuple, arguments.cloud))) if arguments.cloud else MAPS[arguments.map]


def simulate_dance(arguments: Namespace) -> None:
    from ..simulate import Population, dance_catalog

    population = Population(member_fraction=arguments.member_fraction, rough=arguments.rough)
    _write_simulation(dance_catalog(arguments.sources, _dust(arguments), arguments.random_seed, population), arguments)


def simulate_region(arguments: Namespace) -> None:
    from ..simulate import Cluster, region_catalog

    odd = {name: getattr(arguments, name) for name in ("age_spread", "stragglers", "white_dwarfs", "nebulosity")}
    discs = 0.4 * (arguments.log_age < 7)
    cluster = Cluster(arguments.systems, arguments.log_age, av=arguments.av, disc_fraction=discs, **odd)
    simulation = region_catalog([cluster], arguments.field, seed=arguments.random_seed)
    _write_simulation(simulation, arguments, with_isochrones=True)


def simulate_association(arguments: Namespace) -> None:
    from ..simulate import association_catalog

    simulation = association_catalog(arguments.groups, arguments.field, arguments.radius, seed=arguments.random_seed)
    _write_simulation(simulation, arguments, with_isochrones=True)


def simulate_redden(arguments: Namespace) -> None:
    from ..results.run.result import load
    from ..simulate import redden

    run = load(arguments.run_folder)
    _write_simulation(redden(run.catalog, run.members["member"], _dust(arguments), arguments.random_seed), arguments)


def simulate_from_run(arguments: Namespace) -> None:
    from ..results.run.result import load
    from ..simulate import synthetic_catalog

    _write_simulation(
        synthetic_catalog(load(arguments.run_folder), arguments.random_seed, extinction=arguments.extinction), arguments
    )


def simulate_map(arguments: Namespace) -> None:
    from ..results.run.protection import claim_file

    claim_file(arguments.out)
    _refuse_to_replace([Path(arguments.out)], arguments.overwrite)
    _dust(arguments).write(arguments.out)
    say(f"Map: {arguments.out}")


def demo(arguments: Namespace) -> None:
    from ..evaluation import evaluate as rates
    from ..pipeline import fit as fit_catalog
    from ..results.run.protection import claim_folder
    from ..simulate import Cluster, region_catalog

    claim_folder(Path(arguments.out), False, arguments.overwrite)
    simulation = region_catalog([Cluster(systems=500)], 3000, seed=1)
    models = Path(arguments.out, _TOY_ISOCHRONES)
    catalog = _write_simulation(simulation, arguments, with_isochrones=True)
    result = fit_catalog(catalog, isochrones=models, **given_settings(arguments))
    toy = f"The stars and {models.name} are toy models, made for this demo. The true log age is {Cluster().log_age}."
    result.summary.update(as_summary([*(Flag(**flag) for flag in result.summary["flags"]), Flag("toy_models", toy)]))
    log.warning(toy)
    result.save(arguments.out, arguments.overwrite)
    announce(result, arguments.out)
    say(
        "Against the truth: TPR {:.1f}%, CR {:.1f}%, ACC {:.2f}%".format(
            *rates(result.members["member"], simulation.truth["true_member"])
        )
    )
