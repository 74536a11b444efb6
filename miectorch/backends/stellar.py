"""Runs the stellar likelihood of one set of templates: in C++ where that serves, or else on the torch module."""

from typing import NamedTuple, Protocol

import numpy as np
import torch

from ..likelihood.photometry.stellar import Picks, Stars, StellarPhotometry, Templates
from ..likelihood.priors import Values
from .template_sample import pick_templates


class StarPosterior(NamedTuple):
    """Of each star, given that a template explains it. `explained` is the probability of that."""

    explained: np.ndarray
    av: np.ndarray
    av_square: np.ndarray
    disc: np.ndarray
    by_pick: np.ndarray  # [stars, picks]
    outliers: np.ndarray  # [stars, classes] the probabilities of the rest
    log_density: np.ndarray


class SampledStars(Protocol):
    """Stars with a sample of the templates for each, under parameters that may move."""

    @property
    def picks(self) -> Picks:
        """That sample."""

    def scores(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each star's log density, and its gradient [stars, entries] by the `values` end to end."""

    def posterior(self, values: Values) -> StarPosterior:
        """What the stars are, at these `values`."""


class StellarLikelihood(Protocol):
    """A `StellarPhotometry` for numpy arrays."""

    def sample(self, stars: Stars, values: Values, count: int) -> SampledStars:
        """With `count` templates for each star, which suit these `values`."""

    def magnitudes(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """As `StellarPhotometry.model_stars`."""

    def detected(self, values: Values, fainter: float = 0.0) -> np.ndarray:
        """The share of each template that is detected behind each A_V, [templates, spans, nodes], over the number of
        spans. The limits may be moved `fainter`. A taper is no part of the survey, and is left out."""


class TorchSampledStars:
    """`SampledStars` on any device."""

    def __init__(self, module: StellarPhotometry, stars: Stars, picks: Picks) -> None:
        self._module = module
        self._stars = stars
        self.picks = picks

    def scores(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        terms, by_value = self._module.scores(self._stars, self.picks, values)
        scores = torch.cat([by_value[name] for name in values], 1)
        return terms.double().cpu().numpy(), scores.double().cpu().numpy()

    @torch.no_grad()
    def posterior(self, values: Values) -> StarPosterior:
        terms = _moved(self._module, values).terms(self._stars, self.picks)
        total = terms.log_density.flatten(1).logsumexp(1)
        shares = (terms.log_density - total[:, None, None, None]).clamp(min=-50).exp()
        classes = torch.cat([total[:, None], self._module.log_outliers(self._stars)], 1)
        p = classes.softmax(1)
        weighted = shares * terms.av_mean, shares * (terms.av_mean.square() + terms.av_variance), shares[..., 1:-1]
        found = p[:, 0], *(each.sum((1, 2, 3)) for each in weighted), shares.sum((1, 3)), p[:, 1:], classes.logsumexp(1)
        return StarPosterior(*(each.cpu().numpy() for each in found))


def _moved(module: StellarPhotometry, values: Values) -> StellarPhotometry:
    for name, value in values.items():
        module.get_parameter(name).data.copy_(torch.as_tensor(value))
    return module


class TorchStellarLikelihood:
    """A `StellarLikelihood` on any device, and for any term of the module."""

    def __init__(self, templates: Templates, limits: np.ndarray, spans: np.ndarray, device: str = "cpu") -> None:
        self._templates = templates
        self._limits = limits
        self._spans = spans
        self._device = device

    def _module(self, values: Values) -> StellarPhotometry:
        own = {name: np.array(value) for name, value in values.items()}  # the module moves them in place
        return StellarPhotometry(self._templates, own, self._limits, self._spans).to(self._device)

    def sample(self, stars: Stars, values: Values, count: int) -> TorchSampledStars:
        module = self._module(values)
        index, log_weight, reddening = pick_templates(module, stars, count)
        return TorchSampledStars(module, stars, Picks(index, log_weight.float(), reddening.float()))

    @torch.no_grad()
    def magnitudes(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        magnitudes, log_weights = self._module(values).model_stars()
        return magnitudes.cpu().numpy(), log_weights.cpu().numpy()

    @torch.no_grad()
    def detected(self, values: Values, fainter: float = 0.0) -> np.ndarray:
        module = StellarPhotometry(
            self._templates._replace(taper=None), values, self._limits + [fainter, 0], self._spans
        )
        magnitudes = module.model_stars()[0]
        log_nodes = module.extinction(*module.spans.T)[0]
        return (module.log_detected_by_dust(magnitudes) - log_nodes).exp().cpu().numpy()
