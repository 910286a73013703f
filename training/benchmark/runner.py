"""Running a benchmark, and continuing one that stopped."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from urllib.parse import quote

from serving.errors import InputError, check_format

from ..config import TrainConfig
from ..engine.ranks import launched_processes
from ..events import Event, Listener, Note
from ..files.atomic import write_text
from ..run.checkpoint import changed_settings, refuse_changes
from ..run.domains import find_domains
from ..run.evaluation import evaluate
from ..run.folder import Run
from ..run.train import train
from .plan import VARIANTS, Dataset
from .table import Result

FORMAT = 1


def run_benchmark(
    dataset: Dataset,
    base: TrainConfig,
    tasks: list[tuple[str, str]],
    variants: list[str],
    *,
    seeds: int,
    inductive: bool,
    out: Path,
    export: Callable[[Path], Path],
    listener: Listener,
) -> list[Result]:
    """Inductive SRDC is scored as it would be shipped: through the file that `export` writes."""

    if launched_processes() > 1:
        raise InputError("A benchmark runs in one process. Start one for each GPU, with --tasks.")

    def quieter(event: Event) -> None:
        if not isinstance(event, Note) or event.warning:
            listener(event)

    configs = {
        (source, target): replace(
            base, **dataset.domain_settings(source, target, inductive=inductive)
        )
        for source, target in tasks
    }
    for config in configs.values():
        if not find_domains(config, listener).target.classes and not config.test:
            raise InputError(f"{config.target} has no labels to score. Give it class subfolders.")

    results: list[Result] = []
    jobs = list(product(variants, tasks, range(base.seed, base.seed + seeds)))
    for variant, task, seed in jobs:
        config = replace(configs[task], seed=seed, **VARIANTS[variant])
        name = "-to-".join(quote(domain, safe=" ", errors="surrogateescape") for domain in task)
        folder = out / ("inductive" if inductive else "transductive") / name / variant / str(seed)
        accuracy = _stored_accuracy(folder, config)
        if accuracy is None:
            result = train(config, folder, resume=True, listener=quieter)
            accuracy = result.test_accuracy if inductive else result.target_accuracy
            if inductive and variant == "srdc":
                test = config.test or str(Run(folder).holdout)
                accuracy = evaluate(export(folder), test, dataset.folder, quieter)["accuracy"]
            if accuracy is None:
                raise InputError(f"The test images of {config.target} have no labels. Add some.")
            stored = {"format": FORMAT, "accuracy": accuracy, "settings": asdict(config)}
            write_text(folder / "result.json", json.dumps(stored))
        results.append(Result(":".join(task), variant, seed, accuracy))
        line = (
            f"[{len(results)}/{len(jobs)}] {':'.join(task)} {variant} seed {seed}: {accuracy:.1f}%"
        )
        listener(Note(line, warning=False))
    return results


def _stored_accuracy(folder: Path, config: TrainConfig) -> float | None:
    """A damaged record is made again from the run beside it."""
    try:
        stored = json.loads((folder / "result.json").read_bytes())
        version, settings, accuracy = (
            stored["format"],
            stored["settings"],
            float(stored["accuracy"]),
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_format(version, FORMAT, folder / "result.json")
    refuse_changes(folder, changed_settings(settings, config))
    # Only the run itself can tell whether data or weights under another path are the same.
    moved = any(
        settings[key] != getattr(config, key) for key in ("source", "target", "test", "weights")
    )
    return None if moved else accuracy
