"""A domain: image files, with a class name for each where they are known."""

import os
import random
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from serving.errors import InputError, some

Notify = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Domain:
    name: str
    paths: tuple[str, ...]
    labels: tuple[str | None, ...]
    """A class name for each path, or None."""
    folder: str | None = None
    """The folder that the paths were found in; None for a list."""
    class_numbers: dict[str, str] = field(default_factory=dict)
    """The number that a list gave each class, if it gave numbers."""
    digests: tuple[str, ...] = ()
    """A hash of each file's content, once the files have been checked."""

    def __len__(self) -> int:
        return len(self.paths)

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(sorted({label for label in self.labels if label is not None}))

    def subset(self, indexes: Sequence[int]) -> Self:
        return replace(
            self,
            paths=tuple(self.paths[i] for i in indexes),
            labels=tuple(self.labels[i] for i in indexes),
            digests=tuple(self.digests[i] for i in indexes) if self.digests else (),
        )

    def unlabelled(self) -> Self:
        return replace(self, labels=(None,) * len(self))

    def by_content(self) -> Self:
        """In the order of the files' hashes, since the order of their paths tells their class."""
        return self.subset(sorted(range(len(self)), key=self.digests.__getitem__))

    def split(self, share: float, seed: int) -> tuple[Self, Self]:
        """The images to keep and a held-out `share` of them, drawn without regard to labels."""
        order = random.Random(seed).sample(range(len(self)), len(self))
        count = round(share * len(self))
        if not 0 < count < len(self):
            raise InputError(
                f"Holding out {share} of the {len(self)} images of {self.name} leaves one side "
                "empty. Add images or change --holdout."
            )
        return self.subset(sorted(order[count:])), self.subset(sorted(order[:count]))


def fold(name: str) -> str:
    """A name without what varies between typists and systems: case, separators, Unicode form."""
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


def merge_spellings(domain: Domain, notify: Notify) -> Domain:
    """Give classes whose names differ only in spelling one name."""
    first: dict[str, str] = {}
    return _rename(domain, {c: first.setdefault(fold(c), c) for c in domain.classes}, notify)


def match_classes(domain: Domain, classes: Sequence[str], notify: Notify) -> Domain:
    """`domain` with its labels spelled as in `classes`. Labels that match none are kept."""
    by_folded = {fold(name): name for name in classes}
    if not any(fold(label) in by_folded for label in domain.classes):
        domain = _labelled_by_any_folder(domain, by_folded) or _numbered(domain, classes, notify)
    names = {c: c if c in classes else by_folded.get(fold(c), c) for c in domain.classes}
    return _rename(domain, names, notify)


def _labelled_by_any_folder(domain: Domain, known: Container[str]) -> Domain | None:
    """For classes at another level, as in `camera/class/`, or a list of one class's numbers."""
    if domain.folder is None:
        names = folder_names(domain.paths, domain.labels)
        if not names or not all(c.isdecimal() and fold(name) in known for c, name in names.items()):
            return None
        return replace(domain, labels=tuple(label and names[label] for label in domain.labels))
    trails = [os.path.relpath(path, domain.folder).split(os.sep)[:-1] for path in domain.paths]
    # A bare number in a deeper folder is more likely a day or a camera than a class.
    labels = tuple(
        next((name for name in trail if fold(name) in known and not name.isdecimal()), None)
        for trail in trails
    )
    return replace(domain, labels=labels) if any(labels) else None


def _numbered(domain: Domain, classes: Sequence[str], notify: Notify) -> Domain:
    """A list's class numbers, where nothing names them, are positions among the sorted classes."""
    numbers = domain.classes
    if (
        domain.folder
        or not numbers
        or not all(n.isdecimal() and int(n) < len(classes) for n in numbers)
    ):
        return domain
    notify(
        f"{domain.name} gives class numbers, not names. They are read as positions in the "
        f"model's sorted classes: 0 is '{classes[0]}'. Write names in the list if that is wrong."
    )
    return replace(domain, labels=tuple(label and classes[int(label)] for label in domain.labels))


def folder_names(paths: Iterable[str], labels: Iterable[str | None]) -> dict[str, str] | None:
    """The folder that holds each label's images, if labels and folders pair off one to one."""
    folders = defaultdict(set)
    for path, label in zip(paths, labels, strict=True):
        if label is not None:
            folders[label].add(["", *re.split(r"[\\/]", path)][-2])
    names = {label: found.pop() for label, found in folders.items() if len(found) == 1}
    return names if len(set(names.values()) - {""}) == len(folders) else None


def _rename(domain: Domain, names: dict[str, str], notify: Notify) -> Domain:
    if changed := [f"'{old}' as '{new}'" for old, new in names.items() if old != new]:
        notify(f"Matched class names in {domain.name}: {some(changed)}.")
    return replace(domain, labels=tuple(label and names[label] for label in domain.labels))
