"""The domains of one run, read, matched to each other and checked."""

from dataclasses import dataclass, replace
from typing import Self

from serving.errors import InputError, some

from ..config import TrainConfig
from ..events import Listener, Note
from .domain import Domain, match_classes, merge_spellings
from .labels import unscored_note
from .locate import data_root, open_domain
from .pixels import PixelStore
from .screening import screen


@dataclass(frozen=True)
class Task:
    source: Domain
    target: Domain
    test: Domain | None

    def screened(self, config: TrainConfig, store: PixelStore, listener: Listener) -> Self:
        """Without unreadable files, in an order that tells nothing of labels, the holdout split."""

        def check(domain: Domain) -> Domain:
            return screen(domain, config.max_bad_share, store, listener).by_content()

        source, target, test = (
            check(self.source),
            check(self.target),
            self.test and check(self.test),
        )
        if lost := sorted(set(self.source.classes) - set(source.classes)):
            raise InputError(
                f"{source.name} has no readable image of {some(lost)}. Mend or remove that class."
            )
        if config.holdout:
            target, test = target.split(config.holdout, config.seed)
        elif test and (shared := len(set(test.paths) & {*source.paths, *target.paths})):
            listener(Note(f"{shared} images of {test.name} are also among those trained on."))
        return replace(self, source=source, target=target, test=test)

    def supervision(self, method: str) -> Domain:
        """The images whose labels are trained on: the source, or for the oracle the target."""
        if method != "oracle":
            return self.source
        known = set(self.source.classes)
        return self.target.subset([i for i, x in enumerate(self.target.labels) if x in known])


def read_task(config: TrainConfig, listener: Listener) -> Task:
    """Everything that can be known, and refused, without decoding an image."""
    root = data_root(config.data_root)

    def note(text: str) -> None:
        listener(Note(text))

    source = merge_spellings(open_domain(config.source, root, listener), note)
    if len(source.classes) < 2:
        found = f"only the class '{source.classes[0]}'" if source.classes else "no classes"
        raise InputError(
            f"{source.name} has {found}, and a source needs at least two. Put each class's images "
            "in a subfolder of its own, or give a list with labels."
        )
    if loose := [path for path, x in zip(source.paths, source.labels, strict=True) if x is None]:
        note(f"Left out of the source, having no class: {some(loose)}.")
        source = source.subset([i for i, label in enumerate(source.labels) if label is not None])

    def open_matched(spec: str, needs_labels: str | None) -> Domain:
        domain = match_classes(open_domain(spec, root, listener), source.classes, note)
        if set(domain.classes) & set(source.classes):
            if unscored := unscored_note(domain, source.classes):
                note(unscored)
            return domain
        if needs_labels:
            raise InputError(
                f"{needs_labels} needs labels, and {domain.name} has none of the source's classes "
                f"({some(list(source.classes))}). Put its images in subfolders with those names."
            )
        if domain.classes:
            text = f"{domain.name} is unlabelled: {some(list(domain.classes))} are not classes."
            listener(Note(text, warning=False))
        return domain.unlabelled()

    reason = (
        "--method oracle" if config.method == "oracle" else "--holdout" if config.holdout else None
    )
    target = open_matched(config.target, reason)
    return Task(source, target, open_matched(config.test, "--test") if config.test else None)
