"""What the loop needs of a method."""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor, nn

from ..config import TrainConfig
from ..model.network import Head, Outputs
from .survey import Survey


@dataclass(frozen=True)
class Step:
    """The network's outputs for one global batch. It has no target labels to give."""

    source: Outputs
    source_labels: Tensor
    source_indexes: Tensor
    target: Outputs
    target_indexes: Tensor
    penalty: float
    """Lambda at this step."""


def supervised_losses(logits: Tensor, labels: Tensor) -> dict[str, Tensor]:
    return {"source": F.cross_entropy(logits, labels)}


class Method(nn.Module):
    """Training on the source alone, which the adapting methods extend."""

    def __init__(self, config: TrainConfig, head: Head) -> None:
        super().__init__()
        self.config = config
        self.classes = head.classifier.out_features

    @property
    def learning_rate(self) -> float:
        """The initial rate of the method's own parameters."""
        return self.config.learning_rate

    def prepare(self, survey: Survey, *, first: bool) -> None:
        """Called before each epoch of adaptation, without gradients."""

    def losses(self, step: Step) -> dict[str, Tensor]:
        """The terms to sum, by name."""
        return supervised_losses(step.source.logits, step.source_labels)
