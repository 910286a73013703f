from pathlib import Path

import pytest
from paper_datasets import imageclef_copy, office31_copy, office_home_copy
from support import TINY, read_csv, srdc, srdc_json


def test_benchmark_tables_and_continuing(tmp_path):
    office31_copy(tmp_path / "data")
    command = ["benchmark", "office31", "--tasks", "a:w,d:a", "--out", "b", *TINY]
    first = srdc_json(*command, "--seeds", 1)["results"]
    assert [(r["task"], r["method"]) for r in first] == [
        (task, method)
        for method in ("source-only", "srdc")
        for task in ("amazon:webcam", "dslr:amazon")
    ]
    written = {file: file.stat().st_mtime_ns for file in Path("b").rglob("model.safetensors")}
    assert "selected with target labels" in srdc(*command, "--seeds", 2).stdout
    assert written == {file: file.stat().st_mtime_ns for file in written}
    assert "| Paper: srdc | 95.7 | 76.7 | 86.2 |" in Path("b/results.md").read_text()
    assert {row["seeds"] for row in read_csv("b/results.csv")} == {"2"}
    assert "epochs was 3" in srdc(*command, "--epochs", 4, code=2).stderr


@pytest.mark.parametrize(
    ("make", "name", "tasks"),
    [(office_home_copy, "office-home", 12), (imageclef_copy, "imageclef-da", 6)],
)
def test_benchmark_runs_every_task(make, name, tasks, tmp_path):
    make(tmp_path / "data")
    results = srdc_json("benchmark", name, "--seeds", 1, "--methods", "srdc", *TINY, "--epochs", 1)
    assert len({result["task"] for result in results["results"]}) == tasks
    assert "Paper: srdc" in Path(results["out"], "results.md").read_text()


def test_benchmark_of_any_folder_inductive_and_ablated(domains):
    command = ["benchmark", domains[0].parent, "--tasks", "s:f", "--seeds", 1, "--out", "b", *TINY]
    command += ["--set", "min_steps=20"]
    inductive = {r["method"]: r["accuracy"] for r in srdc_json(*command, "--inductive")["results"]}
    assert list(inductive) == ["source-only", "dann", "mcd", "mcc", "srdc", "oracle"]
    assert min(inductive.values()) > 60
    assert [file.parts[-3] for file in Path("b").rglob("model.onnx")] == ["srdc"]
    assert "no-source-regularisation" in srdc(*command, "--ablation").stdout
    (metrics,) = Path("b").glob("transductive/*/no-feature-discrimination/0/metrics.csv")
    assert "loss_target_embedding" not in read_csv(metrics)[0]
