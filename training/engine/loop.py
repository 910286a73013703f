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
from ..methods.survey import Survey, in_basis, own_statistics, see
from ..model.network import Basis
from ..objective import schedules
from ..objective.caution import caution, unadapted
from ..objective.components import principal_axes
from ..objective.moments import Moments, shared_moments
from ..objective.space import Space
from .feed import Inputs
from .reader import Reader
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
        self._space: Space | None = None
        self._unadapted: Tensor | None = None
        larger = max(len(source), len(target))
        self.steps = max(self.config.min_steps, math.ceil(larger / self.config.batch_size))

    def run(self, done: int = 0) -> Iterator[Epoch]:
        """Train the epochs after the first `done`, giving each out as it ends."""
        if not done:
            self.fit_basis()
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

    def fit_basis(self) -> None:
        head = self.network.head
        if isinstance(head.basis, Basis):
            source, target = self.source.views(), self.target.views()
            sizes = self.network.widths, self.network.components
            labels = self.hardware.send(self.labels)
            # Without labels found beforehand to follow, a head learns worse on whitened features.
            whitening = self.config.whitening if self.config.method == "srdc" else 0.0
            mean, axes = principal_axes(source, labels, target, *sizes, whitening)
            head.basis.load_state_dict({"mean": mean, "axes": axes})
            self.world.copy_from_leader(head.basis)

    def survey(self) -> Survey:
        config, head = self.config, self.network.head
        if self._space is None or not config.freeze_backbone:
            self._space, self._unadapted = self.compare(self.source.views(), self.target.views())
        space = self._space
        statistics: tuple[Moments | None, ...] = (None, None)
        if config.target_statistics and config.adapts:
            first, second = (own_statistics(head, views) for views in space.views)
            statistics = shared_moments(first, second, space.caution)
        # The target comes last: its statistics are the ones that the network keeps.
        source, target = (see(head, *pair) for pair in zip(space.views, statistics, strict=True))
        return Survey(source, space.labels, target, space, self._unadapted)

    def compare(self, source: Tensor, target: Tensor) -> tuple[Space, Tensor | None]:
        """The space of the backbone's views, and labels to fall back on if it calls for caution."""
        labels, classes = self.hardware.send(self.labels), self.method.classes
        share, fallback = 0.0, None
        if self.config.method == "srdc" and self.config.estimate_prior:
            share = caution(Space(source, labels, target, classes))
        if share:
            last = slice(self.network.widths[0])  # Of the depths, it is the least moved by a shift.
            fallback = unadapted(source[..., last], labels, target[..., last], classes)
        source, target = (in_basis(self.network.head, views) for views in (source, target))
        components = bool(self.network.components)
        return Space(
            source, labels, target, classes, components=components, caution=share
        ), fallback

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
        source, *target = self.forward(batches, self._space.caution if self._space else 0.0)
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
