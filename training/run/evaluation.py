"""Scoring a run or an ONNX file on a labelled domain. An ONNX file needs no torch."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from serving.engine import Engine, Score, Scorer
from serving.errors import ImageError, InputError, some
from serving.parallel import batched, ordered_map

from ..assess.scores import score
from ..data.labels import unknown_classes, unscored_note
from ..data.lists import ANY_COLUMNS, Columns
from ..data.locate import open_domain, require_columns, tell
from ..data.matching import match_classes
from ..data.summary import headline
from ..events import Listener, Note, Progress
from .folder import Run


def evaluate(
    model: Run | Path,
    spec: str,
    root: Path,
    listener: Listener,
    *,
    columns: Columns = ANY_COLUMNS,
    device: str = "auto",
    report: Path | None = None,
) -> dict[str, Any]:
    """The figures of `srdc evaluate --json`. Classes are matched by name."""
    domain = open_domain(spec, root, listener, columns)
    require_columns(columns, [domain])
    scorer = _open(model, device)
    classes = scorer.metadata.classes
    domain = tell(match_classes(domain, classes, scorer.metadata.class_numbers), listener)
    listener(Note(headline("Scoring", domain), warning=False))
    if set(domain.classes) & set(classes):
        if unscored := unscored_note(domain, classes):
            listener(Note(unscored))
    elif report:
        listener(Note(f"{domain.name} has none of the model's classes, so there is no accuracy."))
        domain = domain.unlabelled()
    else:
        found = f" (it has {some(list(domain.classes))})" if domain.classes else ""
        raise InputError(
            f"{domain.name} has none of the model's classes{found}. Put its images in subfolders "
            f"named {some(list(classes))}; or, without labels, use --report or `srdc predict`."
        )

    skipped = [entry.path for entry in domain.left_out]
    kept, probabilities, embeddings = [], [], []
    for index, result in enumerate(_score_all(scorer, domain.paths)):
        if isinstance(result, ImageError):
            skipped.append(domain.paths[index])
            listener(Note(f"Skipped {domain.paths[index]} ({result})."))
        else:
            kept.append(index)
            probabilities.append(result[0])
            embeddings += [result[1]] if report else []
        listener(Progress(f"Evaluating {domain.name}", index + 1, len(domain)))
    domain = domain.subset(kept)
    scores = score(np.stack(probabilities), domain, classes) if kept else None
    if scores is None and not (report and kept):
        raise InputError(f"No labelled image of {domain.name} can be read. Mend the files above.")
    name = str(model.folder if isinstance(model, Run) else model)
    if report:
        from ..report.page import write_evaluation_report
        from ..report.sections import Predicted

        predicted = Predicted(domain, classes, np.stack(probabilities), np.stack(embeddings))
        write_evaluation_report(report, name, predicted)
    unscored_figures = dict.fromkeys(("accuracy", "mean_class_accuracy", "calibration_error"))
    return {
        "model": name,
        **(asdict(scores) if scores else unscored_figures | {"per_class": {}, "images": len(kept)}),
        "skipped": len(skipped),
        "skipped_files": skipped,
        "unknown_classes": unknown_classes(domain, classes),
    }


def _open(model: Run | Path, device: str) -> Scorer:
    if isinstance(model, Path):
        return Engine(model, device)
    from ..engine.scorer import TorchScorer

    return TorchScorer(model.model, device)


def _score_all(scorer: Scorer, paths: tuple[str, ...]) -> Iterator[Score]:
    for results in ordered_map(scorer.score, batched(paths, scorer.batch_size), scorer.threads):
        yield from results
