"""From an empty cache to the first labels: `amazon` to `webcam` in fp32, then `predict`.

Usage: python benchmarks/cold_start.py OFFICE31 [CHECKOUT]
CHECKOUT is another version of srdc, to time side by side with this one.
"""

import os
import sys
import tempfile
from pathlib import Path

from measuring import SRDC, measure


def first_labels(office: Path, checkout: Path, *, again: bool) -> float:
    """Prints each step, and returns the seconds of the first training and prediction."""
    os.chdir(checkout)
    with tempfile.TemporaryDirectory() as folder:
        os.environ |= {"SRDC_CACHE": f"{folder}/cache", "PYTHONPATH": str(checkout)}
        task = "--source", "amazon", "--target", "webcam", "--data-root", office
        train = *SRDC, "train", *task, "--preset", "fast", "--set", "precision=fp32", "--out"
        predict = *SRDC, "predict", office / "webcam/images/mug", "--model", f"{folder}/a"
        steps = {"train": (*train, f"{folder}/a"), "first predict": predict}
        if again:
            steps |= {"second predict": predict, "train again": (*train, f"{folder}/b")}
        runs = {name: measure(*command) for name, command in steps.items()}
    for name, run in runs.items():
        print(f"{checkout.name}, {name}: {run.seconds:.1f} s, {run.resident_mb:.0f} MB", flush=True)
    return runs["train"].seconds + runs["first predict"].seconds


if __name__ == "__main__":
    office, *others = (Path(argument).absolute() for argument in sys.argv[1:])
    ours = first_labels(office, Path(__file__).absolute().parents[1], again=True)
    for other in others:
        print(f"{ours / first_labels(office, other, again=False):.2f} of its time")
