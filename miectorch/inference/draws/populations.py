"""The draws of every population, and the quantities that follow from them."""

import logging

import numpy as np

from ..._support.processes import Helper
from ...likelihood.population.others import CellCounts
from ..mode import held_sequence
from ..mode.climber import Climber
from ..mode.ensemble import Ensemble
from ..population import FittedPopulation
from ..sampling.checkpoints import Checkpoints
from .derived import derive, with_motion
from .drawing import Samples, draw

log = logging.getLogger("miectorch")


def draw_populations(
    ensemble: Ensemble, checkpoints: Checkpoints, helpers: list[Helper]
) -> list[tuple[Samples, FittedPopulation]]:
    """By the method that the settings name. The `helpers` run chains."""
    config = ensemble.config
    floor = ensemble.catalog.systematic_floor
    if len(ensemble.estimates) > 1:
        checkpoints = checkpoints.apart()

    def of_one(climber: Climber, index: int, _: np.ndarray) -> tuple[Samples, FittedPopulation]:
        estimate = ensemble.estimates[index]
        log.log(logging.DEBUG if index else logging.INFO, estimate.model.describe())
        sources = climber.sources(estimate.model)
        samples = draw(estimate, sources, config, climber.engine, checkpoints, helpers, index)
        draws = samples.model.constrain(samples.draws)
        cell_counts = CellCounts.of(sources, climber.engine.collective)
        population = FittedPopulation(with_motion(samples.model, draws), draws, samples.statistics)
        found = derive(draws, samples.model, cell_counts, floor, config.method)
        if estimate.held:
            found.methods.update(dict.fromkeys(held_sequence.PARAMETERS, "laplace"))
        return samples, population.with_quantities(found)

    return ensemble.each(of_one, "Draws", one_by_one=config.method == "nuts")
