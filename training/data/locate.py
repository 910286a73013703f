"""From what the user typed (a folder, a list file or a name) to a `Domain`."""

import os
import re
from pathlib import Path

from serving.errors import InputError, suggest
from serving.folders import is_clutter, walk

from ..events import Listener, Note
from .catalogue import OFFICE31, known_dataset, known_domain
from .domain import Domain, fold
from .download import fetch_domain
from .lists import read_list

_LIST_SUFFIXES = (".txt", ".csv", ".tsv")
_LIST_FOLDERS = ("list", "lists", "image_list")


def data_root(given: str | os.PathLike[str] | None) -> Path:
    return Path(given or os.environ.get("SRDC_DATA") or "data").expanduser()


def open_domain(spec: str, root: Path, listener: Listener) -> Domain:
    """Read the domain that `spec` names; one of Office-31's is downloaded if it is not on disk."""
    path = locate(spec, root)
    known = known_domain(spec)
    download = known if path is None and known in OFFICE31.domains else None
    if download:
        path = fetch_domain(download.name, root, listener)
    if path is None:
        names = [_domain_name(entry) for folder in _places(root) for entry in _entries(folder)]
        names += [str(entry) for entry in _entries(Path(spec).parent)]
        raise InputError(
            f"'{spec}' is not a folder, a list file or a domain under {root}. "
            f"{suggest(spec, names)} Set --data-root or SRDC_DATA to where the domains are."
        )
    domain = read_folder(path) if path.is_dir() else read_list(path, [root])
    if download and (len(domain), len(domain.classes)) != (download.images, OFFICE31.classes):
        listener(
            Note(
                f"{path} has {len(domain)} images in {len(domain.classes)} classes, but "
                f"Office-31's {download.name} has {download.images} in {OFFICE31.classes}. "
                "Results will not compare with published ones."
            )
        )
    return domain


def locate(spec: str, root: Path, *, only_root: bool = False) -> Path | None:
    """The folder or list file for `spec`. A flat folder gives way to the list that labels it."""
    if not spec.strip():
        return None
    direct = Path(spec).expanduser()
    literal = [path for path in (direct, root / spec)[only_root:] if os.path.exists(path)]
    if len(direct.parts) != 1 or (literal and literal[0].is_file()):
        return next(iter(literal), None)
    known = known_domain(spec)
    spellings = known.spellings if known else {fold(spec)}
    for place in [Path()] if direct in literal else _places(root):
        matches = [e for e in _entries(place) if fold(_domain_name(e)) in spellings]
        folders = sorted((e for e in matches if e.is_dir()), key=lambda e: e.name != spec)
        if folders and any(entry.is_dir() for entry in _entries(folders[0])):
            return folders[0]
        lists = [
            entry
            for folder in (place, *(place / name for name in _LIST_FOLDERS))
            for entry in _entries(folder)
            if entry.suffix.lower() in _LIST_SUFFIXES and fold(_domain_name(entry)) in spellings
        ]
        if lists or folders:
            return (lists or folders)[0]
    return next(iter(literal), None)


def domain_names(folder: Path) -> list[str]:
    """The domains directly inside `folder`: its subfolders that hold images."""
    return [e.name for e in _entries(folder) if e.is_dir() and next(walk(str(e)), None)]


def read_folder(folder: Path) -> Domain:
    """Labels are the folders at the first level where the images part ways."""
    top = os.path.abspath(folder)
    paths = tuple(walk(top))
    if not paths:
        raise InputError(f"{folder} holds no images. Put them in it, one subfolder a class.")
    trails = [os.path.relpath(path, top).split(os.sep)[:-1] for path in paths]
    depth = 0
    # Wrappers such as `images/` are stepped over, stray files beside them notwithstanding.
    while len({trail[depth] for trail in trails if len(trail) > depth}) == 1:
        inner = {trail[depth + 1] for trail in trails if len(trail) > depth + 1}
        wrapper = next(trail[depth] for trail in trails if len(trail) > depth)
        if not inner or (fold(wrapper) != "images" and any(len(t) == depth + 1 for t in trails)):
            break
        depth += 1
    labels = tuple(trail[depth] if len(trail) > depth else None for trail in trails)
    return Domain(name=str(folder), paths=paths, labels=labels, folder=top)


def _places(root: Path) -> list[Path]:
    return [root, *(entry for entry in _entries(root) if known_dataset(entry.name))]


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not is_clutter(entry.name))
    except OSError:
        return []


def _domain_name(entry: Path) -> str:
    """`c` for a folder `c` and for the lists `c.txt`, `cList.txt` and `c_list.txt`."""
    if entry.suffix.lower() in _LIST_SUFFIXES:
        return re.sub(r"(?<=.)[_-]?list$", "", entry.stem, flags=re.IGNORECASE)
    return entry.name
