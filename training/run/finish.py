"""The end of a run: the kept epoch becomes the model, the predictions and the report."""

from dataclasses import dataclass
from pathlib import Path

from ..assess.scores import score
from ..data.task import Task
from ..engine.feed import Feed, Inputs
from ..engine.loop import Trainer
from ..events import Note
from ..files.tables import write_csv
from ..methods.survey import Seen, Survey, in_basis, see
from ..model.file import save_network
from ..objective.space import Space
from .checkpoint import Checkpoint
from .folder import Run


@dataclass(frozen=True, kw_only=True)
class TrainResult:
    run: Path
    """The run folder."""
    epochs: int
    kept_epoch: int
    """The epoch whose network is the model, counted from 1."""
    target_accuracy: float | None
    """A percentage; None if the target has no labels."""
    test_accuracy: float | None
    """A percentage; None without a test set."""


def conclude(run: Run, state: Checkpoint, trainer: Trainer, feed: Feed, task: Task) -> TrainResult:
    reader = feed.reader
    config, network, world = reader.config, reader.network, reader.world
    classes = network.metadata.classes
    if world.leads:
        trainer.trained.load_state_dict(state.kept_weights)
    world.copy_from_leader(network)

    def seen(inputs: Inputs, exact: bool = True) -> Seen:
        return see(network.head, in_basis(network.head, inputs.views(exact=exact)))

    source, target = seen(trainer.source, exact=False), seen(trainer.target)
    test = task.test and seen(feed.open(task.test, trained_on=False))

    def write() -> TrainResult:
        probabilities = target.outputs.logits.softmax(1).cpu().numpy()
        rows = [
            (path, classes[p.argmax()], round(float(p.max()), 6))
            for path, p in zip(task.target.paths, probabilities, strict=True)
        ]
        write_csv(run.predictions, ("path", "label", "confidence"), sorted(rows))
        if config.holdout and task.test:
            held_out = zip(task.test.paths, task.test.labels, strict=True)
            write_csv(run.holdout, ("path", "label"), sorted(held_out))
        save_network(network, run.model)
        scores, test_scores = score(probabilities, task.target, classes), None
        if test and task.test:
            test_scores = score(test.outputs.logits.softmax(1).cpu().numpy(), task.test, classes)
        if config.report:
            from ..report.of_run import Course, write_run_report
            from ..report.sections import Predicted

            reader.listener(Note(f"Drawing {run.report}.", warning=False))
            space = Space(source.views, trainer.labels, target.views, len(classes))
            survey = Survey(source, space.labels, target, space)
            embeddings = target.outputs.embedding.cpu().numpy()
            predicted = Predicted(task.target, classes, probabilities, embeddings)
            labelled = task.supervision(config.method)
            course = Course(state.rows(), state.kept_epoch, state.start)
            write_run_report(run.report, config, course, labelled, survey, predicted, test_scores)
        return TrainResult(
            run=run.folder,
            epochs=config.epochs,
            kept_epoch=state.kept_epoch,
            target_accuracy=scores.accuracy if scores else None,
            test_accuracy=test_scores.accuracy if test_scores else None,
        )

    return world.on_leader(write)
