"""The network of section 4: a backbone, a bottleneck and a classifier."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from serving.metadata import Metadata

from .backbones import Backbone


class Outputs(NamedTuple):
    pooled: Tensor  # [images, backbone width]
    embedding: Tensor  # [images, bottleneck width]
    logits: Tensor  # [images, classes]


class Head(nn.Module):
    def __init__(self, inputs: int, width: int, classes: int) -> None:
        super().__init__()
        self.project = nn.Linear(inputs, width)
        self.norm = nn.BatchNorm1d(width)
        self.classifier = nn.Linear(width, classes)

    def forward(self, pooled: Tensor) -> Outputs:
        projected = self.project(pooled)
        # Only the wide product gains from reduced precision, and the losses need the full one.
        with torch.autocast("cuda" if pooled.is_cuda else "cpu", enabled=False):
            embedding = self.norm(projected.float()).relu()
            return Outputs(pooled.float(), embedding, self.classifier(embedding))


class Network(nn.Module):
    """Takes what the ONNX file takes: uint8 RGB images, [batch, height, width, 3]."""

    mean: Tensor
    std: Tensor

    def __init__(self, backbone: Backbone, bottleneck: int, classes: Sequence[str]) -> None:
        super().__init__()
        self.architecture = backbone.name
        self.metadata = Metadata(classes=tuple(classes), preprocess=backbone.preprocess)
        self.register_buffer("mean", 255 * torch.tensor(backbone.mean).view(1, 3, 1, 1))
        self.register_buffer("std", 255 * torch.tensor(backbone.std).view(1, 3, 1, 1))
        self.backbone = backbone.module
        self.head = Head(backbone.width, bottleneck, len(classes))

    def normalise(self, images: Tensor) -> Tensor:
        """[batch, 3, height, width], and channels-last in memory as it stands."""
        return (images.permute(0, 3, 1, 2).float() - self.mean) / self.std

    def pool(self, images: Tensor) -> Tensor:
        pooled: Tensor = self.backbone(self.normalise(images))
        return pooled

    def forward(self, images: Tensor) -> Outputs:
        outputs: Outputs = self.head(self.pool(images))
        return outputs
