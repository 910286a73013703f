"""Commands for the user to paste."""

import re
import shlex
import sys


def command(*words: object) -> str:
    return " ".join(map(_windows if sys.platform == "win32" else shlex.quote, map(str, words)))


def _windows(word: str) -> str:
    """cmd does not take POSIX quoting. It and PowerShell take double quotes, which no path has."""
    if re.fullmatch(r"[\w\\/.:=+-]+", word):
        return word
    return '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'
