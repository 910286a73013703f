"""One run from start to end: read, train, keep."""

import os
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from serving.errors import InputError

from ..config import TrainConfig
from ..config.settings import as_started, outdated_by_presets, read_settings, write_settings
from ..data.cache import Cache
from ..data.domain import Domain
from ..data.labels import label_indexes
from ..data.locate import data_root
from ..data.pixels import PixelStore
from ..engine.feed import Feed
from ..engine.hardware import Hardware, choose_hardware, keep_freed_memory, out_of_memory_explained
from ..engine.loop import Trainer
from ..engine.ranks import World, join
from ..engine.reader import Reader
from ..events import Listener, Note, ignore
from ..model.backbones import Backbone, build_backbone, with_taps
from ..model.depths import choose_taps
from ..model.network import Network
from ..model.weights import load_weights
from .checkpoint import (
    Checkpoint,
    changed_data,
    changed_settings,
    damaged,
    fingerprint,
    load_checkpoint,
    refuse_changes,
)
from .domains import check_domains, find_domains
from .epoch_log import EpochLog
from .finish import TrainResult, conclude
from .folder import Run, default_folders, held


def train(
    config: TrainConfig,
    out: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    listener: Listener = ignore,
) -> TrainResult:
    """Train, and write the run folder `out` (by default a new one under ./runs).

    With `resume`, an existing run continues from its last finished epoch.
    """
    hardware = choose_hardware(config.device, config.precision)
    keep_freed_memory()
    with join(hardware.device) as world, ExitStack() as stack, out_of_memory_explained():
        listener = listener if world.leads else ignore
        task = world.on_leader(lambda: find_domains(config, listener))
        run = world.on_leader(lambda: _claim(stack, config, out, resume))
        stack.enter_context(_explaining_interrupts(run))
        config = world.on_leader(partial(_as_started, run, config, listener))
        reader = make_reader(config, task.source.classes, hardware, world, listener)
        numbers = task.source.class_numbers
        reader.network.metadata = replace(reader.network.metadata, class_numbers=numbers)
        task = world.on_leader(lambda: check_domains(task, config, reader.store, listener))
        source, target = task.supervision(config.method), task.target.unlabelled()
        state = world.on_leader(lambda: _starting_state(run, reader, source, target))

        labels = torch.from_numpy(label_indexes(source, task.source.classes))
        # Training on labels alone never reads the target, so it needs no augmented views of it.
        feed = Feed(reader)
        inputs = feed.open(source), feed.open(target, trained_on=config.adapts)
        trainer = Trainer(reader, inputs[0], labels, inputs[1])
        if state.history:
            try:
                trainer.load_state_dict(state.trainer)
            except (KeyError, RuntimeError, ValueError) as error:
                raise damaged(run.checkpoint) from error
        log = EpochLog(run, state, trainer, task.target, listener)
        for epoch in trainer.run(len(state.history)):
            world.on_leader(partial(log.record, epoch))
        world.on_leader(log.write_metrics)
        return conclude(run, state, trainer, feed, task)


def make_reader(
    config: TrainConfig,
    classes: tuple[str, ...],
    hardware: Hardware,
    world: World,
    listener: Listener,
) -> Reader:
    """The network at its start, on the device, with the means to feed it."""
    torch.manual_seed(config.seed)
    backbone = build_backbone(
        config.backbone, config.image_size, config.crop_share, config.deep_scaling
    )
    # Rank 0 alone downloads and reads; the others get the weights from it.
    world.on_leader(lambda: load_weights(backbone, config.weights))
    # Depths are put on one scale by both domains; merely joined, they do worse than the last alone.
    depths = config.depths if config.adapts else 1
    taps = choose_taps(backbone.module, backbone.preprocess.crop, depths)
    backbone = with_taps(backbone, taps)
    torch.manual_seed(config.seed)
    network = Network(backbone, config.bottleneck, classes, _components(config, backbone, classes))
    network.to(hardware.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    world.copy_from_leader(network)
    store = PixelStore(backbone.preprocess, Cache(listener))
    return Reader(
        network=network,
        config=config,
        store=store,
        hardware=hardware,
        world=world,
        listener=listener,
    )


def _components(config: TrainConfig, backbone: Backbone, classes: tuple[str, ...]) -> int:
    """They are fitted to both domains, so a method that must not see the target has none."""
    if not (config.components and config.adapts):
        return 0
    return min(max(config.components, 2 * len(classes)), sum(backbone.widths))


def _claim(
    stack: ExitStack, config: TrainConfig, out: str | os.PathLike[str] | None, resume: bool
) -> Run:
    """The run's folder, held until `stack` closes."""
    run = Run(Path(out) if out is not None else _default_folder(config, resume))

    def check() -> None:
        if not run.is_empty() and not (resume and run.config.is_file()):
            remedy = "Add --resume to continue it, or choose" if run.config.is_file() else "Choose"
            raise InputError(f"{run.folder} exists and is not empty. {remedy} another --out.")

    check()  # Before the lock, to put nothing in a stranger's folder, and after, against a race.
    stack.enter_context(held(run.folder))
    check()
    if run.config.is_file():
        refuse_changes(run.folder, _changed(run, config))
    return run


def _changed(run: Run, config: TrainConfig) -> list[str]:
    return changed_settings(read_settings(run.config), _as_started(run, config, ignore))


def _as_started(run: Run, config: TrainConfig, listener: Listener) -> TrainConfig:
    """A run from an earlier release goes on without what its preset has gained since."""
    started = as_started(run.config, config)
    if kept := [f"{k}={v}" for k, v in asdict(started).items() if getattr(config, k) != v]:
        text = f"{run.folder} is from an earlier release, and keeps {', '.join(kept)}."
        listener(Note(text, warning=False))
    return started


def _default_folder(config: TrainConfig, resume: bool) -> Path:
    """A new name, or to resume, the task's latest run: one with the same settings if any."""
    taken = []
    for folder in default_folders(config.source, config.target, config.method):
        if not folder.exists():
            break
        taken.append(Run(folder))
    if not resume or not taken:
        return folder
    same = [run for run in taken if not run.config.is_file() or not _changed(run, config)]
    return (same or taken)[-1].folder


def _starting_state(run: Run, reader: Reader, source: Domain, target: Domain) -> Checkpoint:
    config, domains = reader.config, {"source": source, "target": target}
    if run.checkpoint.exists():
        state = load_checkpoint(run.checkpoint)
        changes = changed_settings(state.settings, config)
        for role, domain in domains.items():
            changes += changed_data(role, state.fingerprints[role], domain)
        if state.weights_digest != reader.backbone_digest:
            changes.append(f"the weights '{config.weights}' are not those that it started from")
        refuse_changes(run.folder, changes)
        doing = f"Resuming {run.folder} after epoch {len(state.history)}"
    elif run.model.exists():
        raise InputError(f"{run.folder} is finished and has no checkpoint. Choose another --out.")
    else:
        state = Checkpoint(
            weights_digest=reader.backbone_digest,
            fingerprints={role: fingerprint(domain) for role, domain in domains.items()},
            settings=asdict(config),
        )
        doing = f"Training {run.folder}"
    write_settings(_anchored(config), run.config, without=outdated_by_presets(run.config))
    processes = f" in {reader.world.size} processes" if reader.world.size > 1 else ""
    reader.listener(
        Note(
            f"{doing}: {config.method} with {config.backbone} on {reader.hardware.device.type} "
            f"({reader.hardware.precision}){processes}; {len(source)} labelled and {len(target)} "
            f"target images, {len(reader.network.metadata.classes)} classes.",
            warning=False,
        )
    )
    return state


def _anchored(config: TrainConfig) -> TrainConfig:
    """With absolute paths, so that the stored settings work from any folder."""
    places = {key: getattr(config, key) for key in ("source", "target", "test", "weights")}
    paths: dict[str, Any] = {
        key: os.path.abspath(value)
        for key, value in places.items()
        if os.path.exists(value) and (key != "weights" or value not in ("imagenet", "none"))
    }
    return replace(config, data_root=str(data_root(config.data_root).absolute()), **paths)


@contextmanager
def _explaining_interrupts(run: Run) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if run.config.exists():
            saved = "Every finished epoch is saved" if run.checkpoint.exists() else "No epoch ended"
            folder = shlex.quote(str(run.folder))
            interrupt.add_note(f"{saved}. Continue with: srdc train --resume --out {folder}")
        raise
