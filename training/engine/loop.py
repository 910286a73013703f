"""Algorithm 1. The loop is never given target labels, and prints nothing."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from serving.errors import SrdcError
from serving.parallel import ordered_map

from ..data import sampling
from ..events import Progress
from ..methods import build_method
from ..methods.base import Step, supervised_losses
from ..methods.survey import Survey, see
from ..objective import schedules
from ..objective.prior import is_narrow
from .feed import Inputs, Reader
from .update import Batch, Forward, make_optimiser


@dataclass(frozen=True)
class Epoch:
    number: int
    """Counted from 1."""
    metrics: dict[str, float]
    before: Survey
    after: Survey


class Trainer:
    def __init__(self, reader: Reader, source: Inputs, labels: Tensor, target: Inputs) -> None:
        self.config, self.hardware, self.world = reader.config, reader.hardware, reader.world
        self.network, self.listener = reader.network, reader.listener
        self.source, self.labels, self.target = source, labels, target
        self.method = build_method(self.config, self.network.head).to(self.hardware.device)
        self.optimiser = make_optimiser(self.config, self.network, self.method)
        self.scaler = self.hardware.scaler()
        self.forward: nn.Module = Forward(self.network, self.config, self.hardware, self.world)
        if self.world.size > 1:
            self.forward = DistributedDataParallel(self.forward)
        self._narrow: bool | None = None
        larger = max(len(source), len(target))
        self.steps = max(self.config.min_steps, math.ceil(larger / self.config.batch_size))

    def run(self, done: int = 0) -> Iterator[Epoch]:
        """Train the epochs after the first `done`, giving each out as it ends."""
        survey = self.survey()
        for epoch in range(done, self.config.epochs):
            adapting = self.config.adapts and epoch >= self.config.warmup_epochs
            if adapting:
                with torch.no_grad():
                    self.method.prepare(survey, first=epoch == self.config.warmup_epochs)
                self.world.copy_from_leader(self.method)
            metrics = self.train_epoch(epoch, adapting)
            self.world.copy_from_leader(self.network)
            before, survey = survey, self.survey()
            finite = survey.target.outputs.logits.isfinite().all()
            if not (finite and all(map(math.isfinite, metrics.values()))):
                raise SrdcError(
                    f"The loss is not finite in epoch {epoch + 1}; earlier epochs are kept. Start "
                    "a new run with a lower learning_rate, or with precision=fp32."
                )
            yield Epoch(epoch + 1, metrics, before, survey)

    def survey(self) -> Survey:
        config, head = self.config, self.network.head
        source, target = self.source.views(), self.target.views()
        labels = self.hardware.send(self.labels)
        if self._narrow is None or not config.freeze_backbone:
            estimates = config.method == "srdc" and config.estimate_prior
            self._narrow = estimates and is_narrow(source, labels, target, self.method.classes)
        own = config.target_statistics and config.adapts and not self._narrow
        # The target comes last: its statistics are the ones that the network keeps.
        seen = [see(head, views, own_statistics=own) for views in (source, target)]
        return Survey(seen[0], labels, seen[1], self._narrow)

    def train_epoch(self, epoch: int, adapting: bool) -> dict[str, float]:
        totals: dict[str, Tensor] = defaultdict(
            lambda: torch.zeros((), device=self.hardware.device)
        )
        self.forward.train()
        warmup = self.config.warmup_epochs
        for step, batches in enumerate(self.batches(epoch, adapting)):
            position = epoch + step / self.steps
            rate = schedules.rate_factor(position / self.config.epochs)
            penalty = schedules.penalty(max(0, position - warmup) / (self.config.epochs - warmup))
            for group in self.optimiser.param_groups:
                group["lr"] = group["initial_lr"] * rate
            for name, term in self.step(batches, penalty).items():
                totals[name] += term  # Summed on the device: reading it would stall every step.
            self.listener(Progress(f"Epoch {epoch + 1}/{self.config.epochs}", step + 1, self.steps))
        losses = {f"loss_{name}": float(total) / self.steps for name, total in totals.items()}
        return losses | {"learning_rate": self.config.learning_rate * rate, "lambda": penalty}

    def step(self, batches: list[Batch], penalty: float) -> dict[str, Tensor]:
        """One update, on a source batch and, when adapting, a target batch."""
        batches = [Batch(*map(self.hardware.send, batch)) for batch in batches]
        source, *target = self.forward(batches, bool(self._narrow))
        labels = batches[0].labels
        if target:
            indexes = batches[0].indexes, batches[1].indexes
            terms = self.method.losses(
                Step(source, labels, indexes[0], target[0], indexes[1], penalty)
            )
        else:
            terms = supervised_losses(source.logits, labels)
        self.optimiser.zero_grad()
        self.scaler.scale(torch.stack(list(terms.values())).sum()).backward()
        self.scaler.step(self.optimiser)
        self.scaler.update()
        return {name: term.detach() for name, term in terms.items()}

    def batches(self, epoch: int, adapting: bool) -> Iterator[list[Batch]]:
        """All randomness comes from the seed and the epoch, so resuming needs only a counter."""
        rng = np.random.default_rng([self.config.seed, epoch])
        torch.manual_seed(int(rng.integers(2**62)))
        plan = (self.steps, self.config.batch_size, rng)
        if self.config.balance_source:
            orders = [sampling.balanced(self.labels.numpy(), *plan)]
        else:
            orders = [sampling.shuffled(len(self.source), *plan)]
        if adapting:
            orders.append(sampling.shuffled(len(self.target), *plan))
        draws = [rng.integers(2**62, size=order.shape) for order in orders]

        def load(step: int) -> list[Batch]:
            batches: list[Batch] = []
            for inputs, order, draw in zip((self.source, self.target), orders, draws, strict=False):
                mine = (self.world.share(values[step].tolist()) for values in (order, draw))
                indexes = torch.from_numpy(order[step])
                labels = indexes[:0] if batches else self.labels[indexes]
                parts = inputs.batch(*mine), indexes, labels
                batches.append(Batch(*map(self.hardware.stage, parts)))
            return batches

        workers = 0 if self.config.freeze_backbone else self.config.workers
        return ordered_map(load, range(self.steps), workers)

    @property
    def trained(self) -> nn.Module:
        """The part of the network that training changes."""
        return self.network.head if self.config.freeze_backbone else self.network

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            if state[name]:  # A run that did not use fp16 has no scaler to restore.
                part.load_state_dict(state[name])

    def _parts(self) -> dict[str, Any]:
        return {
            "network": self.trained,
            "method": self.method,
            "optimiser": self.optimiser,
            "scaler": self.scaler,
        }
