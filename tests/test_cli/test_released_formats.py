"""Files of every released format must keep opening. Never write the folders here again."""

import shutil
from pathlib import Path

import pytest
from support import CLASSES, read_csv, srdc, srdc_json

RELEASED = sorted((Path(__file__).parents[1] / "released").glob("format-*"))


@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)
def test_a_released_run_opens(folder):
    """Its checkpoint is from the second of three epochs; the other files are the finished run's."""
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    for model in ("run", "run/model.onnx"):
        assert srdc_json("evaluate", "target", "--model", model)["per_class"] == dict.fromkeys(
            CLASSES, 100
        )
    assert srdc_json("export", "run")["agreement"] == 100
    assert "after epoch 2" in srdc("train", "--resume", "--out", "run").stderr
    for then, now in zip(
        *(read_csv(f / "run/predictions.csv") for f in (folder, Path())), strict=True
    ):
        assert now["label"] == then["label"]
        assert float(now["confidence"]) == pytest.approx(float(then["confidence"]), abs=0.02)
