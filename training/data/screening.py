"""Reading every file once before training, so that none fails in the middle of it."""

import hashlib
from dataclasses import replace

from serving.decode import check_file
from serving.errors import ImageError, InputError, some
from serving.parallel import batched, ordered_map
from serving.session import usable_cores

from ..events import Listener, Note, Progress
from .domain import Domain
from .pixels import PixelStore

_FILES_A_TASK = 16


def screen(domain: Domain, max_bad_share: float, store: PixelStore, listener: Listener) -> Domain:
    """`domain` with its digests and without unreadable files, each of which is named."""

    def check(path: str) -> str | ImageError:
        try:
            check_file(path)
            with open(path, "rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            store.get(path, digest)
        except OSError as error:
            return ImageError(f"{error.strerror}; check the path and its permissions")
        except ImageError as error:
            return ImageError(str(error))
        return digest

    results: list[str | ImageError] = []
    tasks = batched(domain.paths, _FILES_A_TASK)
    for done in ordered_map(lambda paths: list(map(check, paths)), tasks, usable_cores()):
        results += done
        listener(Progress(f"Reading {domain.name}", len(results), len(domain)))
    pairs = zip(domain.paths, results, strict=True)
    bad = [f"{path} ({result})" for path, result in pairs if isinstance(result, ImageError)]
    # One bad file never stops a small domain, of which it would be a large share.
    allowed = max(1, max_bad_share * len(domain)) if max_bad_share else 0
    if len(bad) > min(allowed, len(domain) - 1):
        raise InputError(
            f"{len(bad)} of the {len(domain)} images of {domain.name} cannot be read (the limit is "
            f"{max_bad_share:.0%}): {some(bad, 3)}. Mend or remove them, or raise max_bad_share."
        )
    for line in bad:
        listener(Note(f"Left out {line}."))
    good = [i for i, result in enumerate(results) if isinstance(result, str)]
    return replace(domain.subset(good), digests=tuple(str(results[i]) for i in good))
