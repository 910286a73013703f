"""The labels that the classifier is trained to agree with, found anew before each epoch."""

import torch.nn.functional as F
from torch import Tensor

from ..config import TrainConfig
from ..objective.discriminant import Discriminant
from ..objective.propagation import Neighbourhood
from .survey import Survey


class Teacher:
    """It keeps nothing that a resumed run cannot find again from the features."""

    def __init__(self, config: TrainConfig) -> None:
        self._config = config
        self._found: tuple[Tensor, Neighbourhood] | None = None

    def labels(self, survey: Survey, *, trained: bool) -> Tensor:
        """[N, K]. An untrained classifier has no say in them."""
        config, space = self._config, survey.space.points
        if not config.freeze_backbone:
            return self._find(survey, survey.target.consensus if trained else space.first_guess())[
                0
            ]
        self._found = first, graph = self._found or self._find(survey, space.first_guess())
        if not trained:
            return first
        return graph.propagate(survey.target.consensus).lerp(
            first, max(config.anchor, space.caution)
        )

    def _find(self, survey: Survey, start: Tensor) -> tuple[Tensor, Neighbourhood]:
        config, space = self._config, survey.space.points
        plain = graph = Neighbourhood(space, config.neighbours)
        if config.discriminant_rounds:
            analysis = Discriminant(space, uneven=config.estimate_prior)
            labels, graph = analysis.label(
                start, plain, config.neighbours, config.discriminant_rounds
            )
        else:
            labels = plain.propagate(start)
        if survey.unadapted is not None:
            # As decided as the labels that it is weighed against.
            fallback = F.one_hot(plain.propagate(survey.unadapted).argmax(1), space.classes)
            labels = labels.lerp(fallback.float(), space.caution)
        return labels, graph
