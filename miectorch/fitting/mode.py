"""Alternates between the field and the cluster until both have settled, ending at the posterior's mode."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..catalog import Catalog
from ..cluster.design import MIN_COLORS, design, first_extinction
from ..cluster.labels import relabel
from ..cluster.model import Model
from ..config import Config
from ..engine import Engine
from ..errors import NoClusterError
from ..field import Field, fit_field
from ..kernels.interface import Sources, SourceTerms
from ..sampling.laplace import Laplace, climb, curvature
from ..search.seeds import MIN_MEMBERS, Seeds
from ..shortcuts.thinning import ThinnedPosterior
from ..shortcuts.windows import Plan, Scanner, probabilities, with_enough_nodes
from ..support.progress import Progress

log = logging.getLogger("miectorch")
_MAX_CLIMBS, _MAX_FIELD_REFITS = 8, 6
_SETTLED = 0.004  # the probabilities' total change from one refit to the next, per member


@dataclass(frozen=True)
class Estimate:
    """A model at its mode."""

    model: Model
    laplace: Laplace
    settled: bool  # the optimiser ended at a maximum
    evaluations: int  # of the gradient, so far
    candidates: tuple[str, ...]  # the chosen cluster, then the others
    doubts: tuple[str, ...]  # warnings about the choice


class ModeFinder:
    """The steps from seeds to the mode. Each takes and returns what a checkpoint holds."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine) -> None:
        self.catalog, self.config, self.engine = catalog, config, engine
        self._log_field: tuple | None = None
        self._sources: tuple | None = None
        self._scanner: tuple | None = None
        self._scanned: tuple | None = None

    def sources(self, model: Model) -> Sources:
        """The kernels' view of the catalogue. The field is evaluated only when it has changed."""
        key = model.field.astrometry.parameters.means.tobytes()
        if self._log_field is None or self._log_field[0] != key:
            self._log_field, self._sources = (key, model.field.log_density(self.catalog, self.engine)), None
        if self._sources is None or self._sources[0] is not model.structure.cells:
            self._sources = model.structure.cells, model.sources(self.catalog, self.engine, self._log_field[1])
        return self._sources[1]

    def _terms(self, estimate: Estimate) -> SourceTerms:
        model, sources, structure = estimate.model, self.sources(estimate.model), estimate.model.structure
        tables = structure.tables(model.prior.constrain(estimate.laplace.mode))
        if self._scanner is None or self._scanner[0] is not sources or self._scanner[1] != structure.color_nodes:
            self.engine.check_cluster(sources, tables, structure.reddening, structure.binary_offset)
            self._scanner = sources, structure.color_nodes, Scanner(sources, structure, self.engine)
            self._scanned = None
        if self._scanned is None or not np.array_equal(self._scanned[0], estimate.laplace.mode):
            self._scanned = estimate.laplace.mode, self._scanner[2](tables)
        return self._scanned[1]

    def _regrid(self, estimate: Estimate, weights: np.ndarray) -> Estimate:
        model = estimate.model
        structure = with_enough_nodes(
            model.structure, model.prior.constrain(estimate.laplace.mode), self.sources(model), weights
        )
        if self.config.color_nodes and len(structure.knots):
            structure = replace(structure, color_nodes=self.config.color_nodes)
        elif 0.7 < structure.color_nodes / model.structure.color_nodes <= 1.05:
            return estimate
        return replace(estimate, model=replace(model, structure=structure))

    def _posterior(self, estimate: Estimate, anchors: np.ndarray) -> ThinnedPosterior:
        """On the windows that the current mode needs, and a margin to move in. A single anchor makes it exact there."""
        model, terms = estimate.model, self._terms(estimate)
        margin = np.array([-1, 1] * 2) * max(model.structure.color_nodes // 100, 2)
        windows = np.where((terms.windows[:, ::2] < terms.windows[:, 1::2]).repeat(2, 1), terms.windows + margin, 0)
        plan = Plan.covering([Plan(terms.log_odds + 1, windows.clip(0, model.structure.color_nodes))])
        return ThinnedPosterior(self.sources(model), model.structure, model.prior, plan, self.engine, anchors)

    def _optimize(self, estimate: Estimate, weights: np.ndarray, enough: float, fresh: bool) -> Estimate:
        """Climbs until a climb on new windows gains less than `enough`. A `fresh` start has no curvature yet."""
        with Progress("Mode", "climbs") as progress:
            for attempt in range(_MAX_CLIMBS):
                estimate = self._regrid(estimate, weights)
                posterior, laplace = self._posterior(estimate, estimate.laplace.mode[None]), estimate.laplace
                if fresh or attempt:
                    laplace = curvature(posterior, laplace)[0]
                laplace, gain = climb(posterior, laplace, 25 if fresh and not attempt else 60)
                estimate = replace(
                    estimate,
                    laplace=laplace,
                    settled=gain < enough,
                    evaluations=estimate.evaluations + posterior.evaluations,
                )
                weights = probabilities(self._terms(estimate))
                progress.advance(status=f"{weights.sum():,.0f} members")
                log.debug(
                    f"climb: gain {gain:.2f}, {posterior.evaluations} evaluations, {len(posterior.rows)} active, {estimate.model.structure.color_nodes} nodes, {weights.sum():.1f} members"
                )
                if weights.sum() < MIN_MEMBERS / 2:
                    raise NoClusterError("No cluster found: when fitted, the overdensity dissolves into the field.")
                if estimate.settled:
                    break
        return estimate

    def _restart(
        self, field: Field, weights: np.ndarray, av: np.ndarray, origin: Seeds | Estimate, config: Config
    ) -> Estimate:
        draft = origin if isinstance(origin, Estimate) else None
        structure, prior, start = design(
            self.catalog, weights, av, config, wings=draft is not None and not field.strongly_coupled
        )
        mode = prior.unconstrain(start)
        model = Model(
            self.catalog.features,
            field,
            structure,
            prior,
            self.catalog.av_max_fallback if self.catalog.has_extinction else None,
        )
        estimate = Estimate(
            model,
            Laplace(mode, np.eye(len(mode)) / np.sqrt(weights.sum() + 1)),
            False,
            draft.evaluations if draft else 0,
            origin.candidates,
            origin.doubts,
        )
        return self._optimize(estimate, weights, enough=5.0, fresh=True)

    def draft(self, seeds: Seeds) -> Estimate:
        """A quick field without the seeds, and the cluster's mode against it: the initial member list.

        Whatever the settings, this model has the safeguards without which a cluster can grow into a rough field.
        """
        colored = (
            np.isfinite(self.catalog.photometry[seeds.purity > 0.02][:, [0, self.catalog.reference_band]]).all(1).sum()
        )
        if self.catalog.features.color and colored < MIN_COLORS and not self.config.preset:
            doubt = f"Only {colored} likely members have the colour {self.catalog.features.color_name}, so the photometry was not used. Try another --color."
            seeds = replace(seeds, doubts=(*seeds.doubts, doubt))
            self.catalog = replace(
                self.catalog, features=replace(self.catalog.features, color=(), bands=(), reddening=(0.0,))
            )
        safeguards = dict.fromkeys(("field_extinction", "physical_widths", "off_sequence", "color_basis"), True)
        safeguards["shared_scatter"] = True  # for speed alone: a thicker sequence needs fewer colour nodes
        config = self.config.updated(**safeguards, preset=None, informative_prior=False, binaries="simplified")
        field = fit_field(self.catalog, seeds.p_member, config, self.engine)
        return self._restart(field, seeds.purity, first_extinction(self.catalog, seeds.purity), seeds, config)

    def full_field(self, draft: Estimate) -> Estimate:
        """The field sized by BIC without the draft's members, and the cluster designed anew from those members."""
        terms = self._terms(draft)
        p_member = probabilities(terms)
        listed = (p_member > 0.5).astype(float) if self.config.paper else p_member  # the paper has a list, not weights
        field = fit_field(self.catalog, listed, self.config, self.engine, draft.model.field, resize=True)
        return self._restart(field, p_member * (p_member > 0.2), terms.av_mean, draft, self.config)

    def settle(self, estimate: Estimate) -> Estimate:
        """Refits the field weighted by 1 - p until the members stop changing, then measures the curvature."""
        p_member = probabilities(self._terms(estimate))
        # The cluster explains reddened field stars better than a field that ignores av_max, so each refit would cede more.
        blind = self.catalog.av_max.any() and not self.config.field_extinction
        for _ in range(0 if blind or self.config.paper else _MAX_FIELD_REFITS):
            field = fit_field(self.catalog, p_member, self.config, self.engine, estimate.model.field)
            estimate = self._optimize(
                replace(estimate, model=replace(estimate.model, field=field)), p_member, enough=3.0, fresh=False
            )
            before, p_member = p_member, probabilities(self._terms(estimate))
            log.debug(f"refit: change {np.abs(p_member - before).sum() / p_member.sum():.4f}")
            if np.abs(p_member - before).sum() < _SETTLED * p_member.sum() + 0.2:
                break
        estimate = replace(estimate, laplace=relabel(estimate.model.prior, estimate.laplace))
        estimate = self._optimize(estimate, p_member, enough=0.1, fresh=True)
        posterior = self._posterior(estimate, estimate.laplace.draws(6, np.random.default_rng(0)))
        laplace, flattest = curvature(posterior, estimate.laplace, central=True)
        return replace(
            estimate,
            laplace=laplace,
            settled=estimate.settled and flattest > -0.5,
            evaluations=estimate.evaluations + posterior.evaluations,
        )
