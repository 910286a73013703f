"""The domains of one run, read, matched to each other and checked."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from serving.errors import InputError, some

from ..events import Listener, Note
from .domain import Domain, match_classes, merge_spellings
from .labels import unscored_note
from .locate import open_domain
from .pixels import PixelStore
from .screening import screen


@dataclass(frozen=True)
class Task:
    source: Domain
    target: Domain
    test: Domain | None

    def screened(self, max_bad_share: float, store: PixelStore, listener: Listener) -> Self:
        """Without unreadable files, and in an order that tells nothing of labels."""

        def check(domain: Domain) -> Domain:
            return screen(domain, max_bad_share, store, listener).by_content()

        source, target, test = (
            check(self.source),
            check(self.target),
            self.test and check(self.test),
        )
        if lost := sorted(set(self.source.classes) - set(source.classes)):
            raise InputError(
                f"{source.name} has no readable image of {some(lost)}. Mend or remove that class."
            )
        if test and (shared := len(set(test.paths) & {*source.paths, *target.paths})):
            listener(Note(f"{shared} images of {test.name} are also among those trained on."))
        return replace(self, source=source, target=target, test=test)

    def holding_out(self, share: float, seed: int) -> Self:
        """With a `share` of the target split off as the test set."""
        if not share:
            return self
        target, test = self.target.split(share, seed)
        return replace(self, target=target, test=test)

    def supervision(self, method: str) -> Domain:
        """The images whose labels are trained on: the source, or for the oracle the target."""
        if method != "oracle":
            return self.source
        known = set(self.source.classes)
        return self.target.subset([i for i, x in enumerate(self.target.labels) if x in known])


def read_task(
    specs: tuple[str, str, str], root: Path, listener: Listener, *, labels_for: str | None = None
) -> Task:
    """Everything that can be known, and refused, without decoding an image.

    `specs` name the source, the target and the test set, which may be empty. `labels_for` is the
    flag, if any, that needs the target to have labels.
    """
    source_spec, target_spec, test_spec = specs

    def note(text: str) -> None:
        listener(Note(text))

    source = merge_spellings(open_domain(source_spec, root, listener), note)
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

    target = open_matched(target_spec, labels_for)
    return Task(source, target, open_matched(test_spec, "--test") if test_spec else None)
