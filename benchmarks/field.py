"""The table of the nine field tasks.

Usage: python benchmarks/field.py FIELD [FLAGS OF srdc benchmark]
FIELD holds fruit, hands, aerial and blood, each with a folder for each domain.
"""

import subprocess
import sys

from measuring import SRDC

_PAIRS = {
    "fruit": ["studio:shop", "shop:studio"],
    "hands": ["massey:ankara", "ankara:massey"],
    "aerial": ["ucmerced:rsscn7", "rsscn7:ucmerced"],
    "blood": ["jiangxi:bccd", "bccd:jiangxi", "jiangxi:cellavision"],
}
TASKS = [f"{name}/{pair.replace(':', f':{name}/')}" for name in _PAIRS for pair in _PAIRS[name]]

if __name__ == "__main__":
    defaults = "--preset", "fast", "--methods", "source-only,mcc,srdc", "--tasks", ",".join(TASKS)
    sys.exit(subprocess.call([*SRDC, "benchmark", sys.argv[1], *defaults, *sys.argv[2:]]))
