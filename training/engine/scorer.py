"""A run's checkpoint behind the interface of an exported model, in fp32."""

from pathlib import Path

import torch

from serving.engine import Floats, Scorer
from serving.preprocess import Pixels
from serving.session import check_device

from ..model.file import load_network
from ..model.folding import folded
from .hardware import choose_device


class TorchScorer(Scorer):
    def __init__(self, file: Path, device: str) -> None:
        check_device(device)
        self._device = choose_device(device)
        self._network = folded(load_network(file))
        self._network.to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.metadata = self._network.metadata
        self.batch_size, self.threads = (4, 0) if self._device.type == "cpu" else (32, 4)

    @torch.no_grad()
    def run(self, pixels: Pixels) -> tuple[Floats, Floats]:
        outputs = self._network(torch.from_numpy(pixels).to(self._device))
        return outputs.logits.softmax(1).cpu().numpy(), outputs.embedding.cpu().numpy()
