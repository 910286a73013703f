"""List files: `path label` lines, paths alone, or CSV and TSV as spreadsheets save them."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from serving.errors import InputError, some
from serving.formats import has_image_suffix

from ..files.encodings import decodings
from ..files.tables import unguard
from .domain import Domain, fold, folder_names

_PATH_HEADERS = (
    *("path", "filepath", "imagepath", "imgpath", "filename", "file", "imagefile", "imagename"),
    *("image", "img", "photo"),
)
_LABEL_HEADERS = ("label", "labelname", "class", "classname", "category", "labels", "target")
_LINES_BEFORE_HEADER = 20
_NO_VALUE = re.compile(r"nan|n/?a|null|#.*", re.IGNORECASE)

Row = tuple[str, str | None]


def read_list(file: Path, roots: Sequence[Path] = ()) -> Domain:
    """The images that `file` lists. Paths start at its folder, one above, or one of `roots`."""
    home = file.absolute().parent
    bases = [str(base) for base in (home, home.parent, *roots, Path.cwd(), home.parent.parent)]
    readings = []
    for text in decodings(file):
        rows = _parse(text, file, lambda path: any(_find(base, path) for base in bases))
        sample = rows[:: max(1, len(rows) // 200)]
        base = max(bases, key=lambda b: sum(bool(_find(b, path)) for path, _ in sample))
        found = [_find(base, path) for path, _ in rows]
        readings.append((sum(map(bool, found)), rows, base, found))
    count, rows, base, found = max(readings, key=lambda reading: reading[0])
    if not rows:
        raise InputError(f"{file} lists no images. Write one `path label` line for each.")
    if not count:
        raise InputError(
            f"None of the images in {file} exists: {some([path for path, _ in rows], 2)}. Give "
            "paths from the list's folder or --data-root; in a CSV, name the columns path,label."
        )
    paths = tuple(
        os.path.normpath(hit or os.path.join(base, path.replace("\\", "/")))
        for hit, (path, _) in zip(found, rows, strict=True)
    )
    labels = tuple(label for _, label in rows)
    # Only file names on disk can prove a code page; without that a label might be misread.
    if any([label for _, label in r[1]] != list(labels) for r in readings if r[0] == count):
        example = next(label for label in labels if label and not label.isascii())
        raise InputError(
            f"{file} is not UTF-8, and its encoding cannot be told: a label may or may not "
            f"be '{example}'. Save it as UTF-8 ('CSV UTF-8' in Excel)."
        )
    for path, label in zip(paths, labels, strict=True):
        if label and re.search("[\udc80-\udcff]", label) and label not in path:
            raise InputError(f"{file} mixes encodings in the label '{label}'. Save it as UTF-8.")
    return _without_repeats(file, paths, _named(paths, labels))


def _parse(text: str, file: Path, exists: Callable[[str], bool]) -> list[Row]:
    text = re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    text = re.sub(r"(?m)^```\w*$", "", text)  # As left by copying from a Markdown page.
    lines = [line.strip() for line in text.split("\n")]
    try:
        table = _parse_table(text, file, exists)
    except csv.Error as error:
        raise InputError(f"{file} is not valid CSV ({error}). Check its quotes.") from error
    if table is not None:
        return table
    rows = [_parse_line(line, exists) for line in lines if line and not _is_comment(line, exists)]
    first = next((i for i, (path, _) in enumerate(rows) if _is_path(path, exists)), 0)
    return rows[first:]


def _is_path(cell: str, exists: Callable[[str], bool]) -> bool:
    return has_image_suffix(cell) or exists(cell)


def _is_comment(line: str, exists: Callable[[str], bool]) -> bool:
    return line.startswith("#") and not exists(_parse_line(line, exists)[0])


def _parse_table(text: str, file: Path, exists: Callable[[str], bool]) -> list[Row] | None:
    """The rows under a header, or of two delimited columns; None if the text is no table."""
    for delimiter in ",;\t|":
        if delimiter not in text:
            continue
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [cells for row in reader if any(cells := [unguard(c.strip()) for c in row])]
        for start, cells in enumerate(rows[:_LINES_BEFORE_HEADER]):
            if len(cells) < 2:
                continue
            names = [fold(cell) for cell in cells]
            paths = [names.index(name) for name in _PATH_HEADERS if name in names]
            labels = [names.index(name) for name in _LABEL_HEADERS if name in names]
            if paths and not any(map(has_image_suffix, cells)):
                others = [i for i, name in enumerate(names) if name and i != paths[0]]
                if not labels and len(others) > 1:
                    raise InputError(
                        f"{file} has the columns {some(cells)}. Name the one with the classes "
                        "'label', or keep only the paths."
                    )
                label = labels[0] if labels else next(iter(others), None)
                return _columns(rows[start + 1 :], paths[0], label, file)
            if exists(cells[0]):
                if any(any(row[2:]) for row in rows[start:]):
                    raise InputError(
                        f"{file} has more than two columns and no header that names them. Add a "
                        "first row with 'path' and 'label'."
                    )
                # Rows above it that look like images are missing files, not a title.
                start = next(i for i, row in enumerate(rows) if _is_path(row[0], exists))
                return _columns(rows[start:], 0, 1, file)
    return None


def _columns(rows: list[list[str]], path: int, label: int | None, file: Path) -> list[Row]:
    for cell in (cell for row in rows for cell in row if "\n" in cell):
        if any(map(has_image_suffix, re.split(r"[\n,;\t|]", cell))):
            raise InputError(f"{file} has an unclosed quote at {cell[:40]!r}. Close it.")
    cells = [dict(enumerate(row)) for row in rows]
    return [
        (row[path], None if label is None else row.get(label) or None)
        for row in cells
        if row.get(path) and fold(row[path]) not in _PATH_HEADERS
    ]


def _parse_line(line: str, exists: Callable[[str], bool]) -> Row:
    """Both the path and the label may hold spaces, so the path ends where a file name does."""
    splits: list[Row] = [
        (line[: gap.start()].strip('"'), line[gap.end() :].strip('"') or None)
        for gap in re.finditer(r"\s+|$", line)
    ]
    named = [split for split in splits if has_image_suffix(split[0])]
    if len(named) == 1:
        return named[0]
    return next((split for split in splits if exists(split[0])), (named or splits)[-1])


def _find(base: str, path: str) -> str | None:
    """The file that `path` means, whichever slashes and Unicode form it was written with."""
    forward = path.replace("\\", "/")
    for spelling in dict.fromkeys(
        (path, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD")))
    ):
        if os.path.isfile(full := os.path.join(base, spelling)):
            return full
    return None


def _named(paths: Sequence[str], labels: Sequence[str | None]) -> Sequence[str | None]:
    """Class numbers become the names of the folders that they pair off with."""
    # Among numbers, these are what a spreadsheet puts where there is no value.
    present = [None if _NO_VALUE.fullmatch(label or "nan") else label for label in labels]
    numbers = [label and _whole_number(label) for label in present]
    if not any(numbers) or any(x and not n for x, n in zip(present, numbers, strict=True)):
        return labels
    names = folder_names(paths, numbers)
    if names is None or len(names) < 2 or set(names) == set(map(_whole_number, names.values())):
        # Leading zeros stay, since they may be part of the classes' names.
        return [
            x if x and x.isascii() and x.isdecimal() else n
            for x, n in zip(present, numbers, strict=True)
        ]
    return [number and names[number] for number in numbers]


def _whole_number(text: str) -> str | None:
    """`7` for 7, 007, 7.0, 7,0 or 7E+00."""
    if not re.fullmatch(r"\d{1,15}|\d+[.,]0+|\d([.,]\d+)?[eE]\+0\d", text):
        return None
    return str(round(float(text.replace(",", "."))))


def _without_repeats(file: Path, paths: Sequence[str], labels: Sequence[str | None]) -> Domain:
    seen: dict[str, str | None] = {}
    for path, label in zip(paths, labels, strict=True):
        if seen.setdefault(path, label) != label:
            raise InputError(f"{file} lists {path} as '{seen[path]}' and '{label}'. Keep one.")
    return Domain(name=str(file), paths=tuple(seen), labels=tuple(seen.values()))
