"""`amazon` to `webcam` from an empty cache and again, against one plain pass of the backbone.

Usage: python benchmarks/cold_start.py OFFICE31
"""

import os
import sys
import tempfile
from pathlib import Path

from measuring import SRDC, measure
from plain import eager_seconds

from training.model.file import load_network


def main(office: Path) -> None:
    train = (*SRDC, "train", "--source", "amazon", "--target", "webcam", "--data-root", office)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SRDC_CACHE"] = f"{folder}/cache"
        runs = {
            name: measure(*train, "--preset", "fast", "--out", f"{folder}/{name}", "--json")
            for name in ("cold", "warm")
        }
        network = load_network(Path(folder, "cold", "model.safetensors"))
    paths = [path for name in ("amazon", "webcam") for path in (office / name).rglob("*.jpg")]
    plain = eager_seconds(network, paths, 8)
    print(f"plain fp32 pass over {len(paths)} images: {plain:.0f} s")
    for name, run in runs.items():
        ratio = run.seconds / plain
        print(f"{name}: {run.seconds:.0f} s ({ratio:.2f}x), {run.resident_mb:.0f} MB; {run.output}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
