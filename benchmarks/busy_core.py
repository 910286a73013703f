"""How much slower training is while another process keeps one core busy.

Usage: python benchmarks/busy_core.py OFFICE31 [CHECKOUT]
It times `dslr` to `webcam`, with its features cached, and a short fine-tuning. CHECKOUT is another
version of srdc to time instead.
"""

import csv
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import SRDC, measure

FINE_TUNING = "--preset paper --backbone tf_efficientnet_lite0 --set image_size=64 --epochs 1"


def epoch_seconds(office: Path, flags: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        task = "--source", "dslr", "--target", "webcam", "--data-root", office, "--out", folder
        measure(
            *SRDC,
            "train",
            *task,
            *flags.split(),
            "--set",
            "report=false",
            "--set",
            "precision=fp32",
        )
        with Path(folder, "metrics.csv").open() as metrics:
            return sum(float(row["seconds"]) for row in csv.DictReader(metrics))


def main(office: Path) -> None:
    for name, flags in (("frozen", "--preset fast --epochs 4"), ("fine-tuned", FINE_TUNING)):
        alone = epoch_seconds(office, flags)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                shared = epoch_seconds(office, flags)
            finally:
                other.kill()
        print(f"{name}: {alone:.1f} s alone, {shared:.1f} s beside it: {shared / alone:.1f}x")


if __name__ == "__main__":
    office = Path(sys.argv[1]).absolute()
    os.chdir([*sys.argv, "."][2])
    main(office)
