import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import torchvision
from support import (
    CLASSES,
    TINY,
    make_trainer,
    read_csv,
    same_weights,
    srdc,
    srdc_json,
    tiny_config,
)

import training
from serving import InputError
from training import TrainConfig, train
from training.assess import convergence
from training.config import METHODS
from training.engine.hardware import Hardware
from training.events import Note
from training.model.backbones import build_backbone
from training.model.file import load_network
from training.model.folding import folded
from training.model.network import Network
from training.model.weights import load_weights


def test_the_paper_preset_trains_every_layer_and_both_sets_of_centres(domains):
    source, target = map(str, domains)
    config = TrainConfig.preset(
        "paper", source=source, target=target, weights="none", batch_size=2, epochs=2
    )
    trainer = make_trainer(replace(config, weight_decay=0), images=4)
    assert isinstance(trainer.network.backbone, torchvision.models.ResNet)
    assert sum(p.numel() for p in trainer.network.backbone.parameters()) == 23_508_032
    assert [epoch.number for epoch in trainer.run()] == [1, 2]
    assert set(trainer.method.centres) == {"pooled", "embedding"}
    for name, parameter in [
        *trainer.network.named_parameters(),
        *trainer.method.named_parameters(),
    ]:
        assert parameter.grad.isfinite().all(), name
        # Batch norm cancels the bias before it.
        assert parameter.grad.abs().sum() > 0 or name == "head.project.bias", name


@pytest.mark.parametrize(
    "settings",
    [{"method": m} for m in METHODS if m != "oracle"]
    + [{"freeze_backbone": True, "select": "information"}, {"holdout": 0.25}],
    ids=str,
)
def test_permuting_the_target_labels_changes_no_weight(domains, settings, tmp_path):
    files = sorted(domains[1].glob("*/*.png"))
    for n, k in enumerate(np.random.default_rng(0).permutation(len(files))):
        folder = tmp_path / "permuted" / files[k].parent.name
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(files[n], folder / f"{k}.png")
    settings = settings | {"min_steps": 20}
    true = train(tiny_config(*domains, **settings))
    permuted = train(tiny_config(domains[0], "permuted", **settings))
    assert same_weights(true.run, permuted.run)
    assert None not in (true.target_accuracy, permuted.target_accuracy)
    assert true.target_accuracy > permuted.target_accuracy


def test_the_test_set_is_never_trained_on(domains, task):
    held = srdc_json("train", *task, "--holdout", 0.25, "--out", "held")
    seen, unseen = (
        {row["path"] for row in read_csv(f"held/{f}.csv")} for f in ("predictions", "holdout")
    )
    assert (len(seen), len(unseen), seen & unseen) == (18, 6, set())
    Path("seen.txt").write_text("\n".join(seen))
    srdc("train", *task, "--target", "seen.txt", "--out", "plain")
    tested = srdc_json(
        "train", *task, "--target", "seen.txt", "--test", "held/holdout.csv", "--out", "tested"
    )
    assert same_weights("plain", "held")
    assert same_weights("plain", "tested")
    assert tested["test_accuracy"] == held["test_accuracy"] == 100


CHANGES = {
    "seed": 1, "image_size": 24, "crop_share": 0.8, "freeze_backbone": True,
    "freeze_batch_norm": True, "bottleneck": 8, "flip": True, "zoom": 0.1, "epochs": 3,
    "min_steps": 4, "batch_size": 20, "learning_rate": 0.02, "backbone_learning_rate": 0.002,
    "momentum": 0.0, "weight_decay": 0.1, "warmup": 0.5, "lambda_scales": "source",
    "q_gradient": False, "kmeans_mix": 0.5, "source_regularisation": False,
    "feature_discrimination": False, "source_selection": False, "centre_weight": 0.5,
    "centre_scale": 0.0, "propagation": 0.0, "neighbours": 2, "estimate_prior": False,
    "balance_source": False, "target_statistics": False, "precision": "fp16",
}  # fmt: skip


def test_every_setting_changes_what_is_learned(domains, tmp_path):
    for name in ("red", "green"):  # Skewed enough for the prior to matter, and not narrow.
        shutil.copytree(domains[0] / name, tmp_path / "two" / name)
    base = tiny_config(domains[0], "two", epochs=2, min_steps=2, precision="fp32")
    frozen, mcc = replace(base, freeze_backbone=True), replace(base, method="mcc")
    cases = [
        (base, CHANGES),
        (frozen, {"views": 1}),
        *((replace(base, method=m), {f"{m}_weight": 2.0}) for m in ("dann", "mcd")),
        (mcc, {"mcc_weight": 0.5, "mcc_temperature": 1.0}),
    ]
    for config, changes in cases:
        reference = train(config).run
        for key, value in changes.items():
            assert not same_weights(reference, train(replace(config, **{key: value})).run), key


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    assert [field.name for field in fields(TrainConfig) if f"`{field.name}`" not in page] == []


def test_a_target_of_one_class_is_not_scattered_over_the_others(domains, tmp_path):
    shutil.copytree(domains[1] / "red", tmp_path / "one" / "red")
    config, events = tiny_config(domains[0], "one", freeze_backbone=True, min_steps=30), []
    assert train(config, listener=events.append).target_accuracy == 100
    assert any(isinstance(e, Note) and "only a few of the classes" in e.text for e in events)
    assert train(replace(config, estimate_prior=False)).target_accuracy < 80


def test_without_source_regularisation_the_source_is_only_a_start(domains):
    rows = read_csv(
        train(tiny_config(*domains, source_regularisation=False, epochs=4)).run / "metrics.csv"
    )
    assert [row["loss_target"] != "" for row in rows] == [False, True, True, True]
    assert [row.get("loss_source") != "" for row in rows] == [True, False, False, False]


def test_the_fp16_scaler_skips_an_overflow_and_goes_on(domains):
    trainer = make_trainer(tiny_config(*domains, precision="fp16", method="source-only"))
    trainer.scaler = torch.amp.GradScaler("cpu", init_scale=2.0**40, backoff_factor=2.0**-32)
    before = trainer.network.head.project.weight.clone()
    first, second, *_ = trainer.batches(0, False)
    trainer.step(first, 0)
    assert torch.equal(before, trainer.network.head.project.weight)
    trainer.step(second, 0)
    assert 0 < (before - trainer.network.head.project.weight).abs().max() < 1


@pytest.mark.parametrize("method", ["srdc", "dann", "mcd", "mcc"])
@pytest.mark.parametrize("paper", [True, False])
def test_a_step_stays_on_its_device_and_never_reads_a_value(domains, method, paper, monkeypatch):
    """A meta tensor has no values, so any wait for the device, or tensor left behind, fails."""
    monkeypatch.setattr(
        "training.engine.loop.is_narrow", lambda *_: True
    )  # Read once between epochs.
    config = tiny_config(*domains, method=method, precision="fp32")
    if paper:
        config = replace(
            config, propagation=0, centre_scale=0, estimate_prior=False, kmeans_mix=0.5
        )
    trainer = make_trainer(config, hardware=Hardware(torch.device("meta"), "fp32"))
    batches = next(trainer.batches(0, True))
    for first in (True, False):
        with torch.no_grad():
            trainer.method.prepare(trainer.survey(), first=first)
        assert all(term.is_meta for term in trainer.step(batches, 0.5).values())
    assert all(p.grad.is_meta for p in trainer.method.parameters())


def choose(rows, **settings):
    config, kept = TrainConfig(source="s", target="t", epochs=len(rows), **settings), 0
    steady = {"information": 1, "classes_in_use": 10, "churn": 1, "source_accuracy": 99}
    history, kinds = [], set()
    for number, row in enumerate(rows, 1):
        history.append(steady | row)
        kinds |= set(found := convergence.troubles(history, config))
        history[-1]["sound"] = not found
        kept = number if convergence.should_keep(history, kept, config) else kept
    return kept, kinds


def test_the_epoch_kept():
    rise_and_fall = [{"information": value} for value in (1, 3, 2)]
    assert choose(rise_and_fall) == (2, set())
    assert choose(rise_and_fall, select="last") == (3, set())
    assert choose(rise_and_fall, method="source-only") == (3, set())
    assert choose([{}, {}, {"classes_in_use": 2}], select="last") == (2, {"emptying"})
    assert choose([{"churn": 90}, {}, {}, {"churn": 40}], select="last") == (3, {"churn"})
    assert choose([{}, {"source_accuracy": 50, "information": 9}]) == (1, {"forgetting"})


def test_a_collapse_is_said_and_the_sound_epoch_is_the_model(domains, monkeypatch):
    from training.engine.loop import Trainer

    honest = Trainer.train_epoch

    def collapsing(self, epoch, adapting):
        metrics = honest(self, epoch, adapting)
        self.network.head.classifier.bias.data[0] += 1000 * (epoch == 2)
        return metrics

    monkeypatch.setattr(Trainer, "train_epoch", collapsing)
    events = []
    result = train(tiny_config(*domains, report=True), listener=events.append)
    assert any(isinstance(e, Note) and "Classes are emptying" in e.text for e in events)
    assert (result.kept_epoch, result.target_accuracy) == (2, 100)
    assert load_network(result.run / "model.safetensors").head.classifier.bias.max() < 10
    assert "Epoch 3: Classes are emptying" in (result.run / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "size", "mean"),
    [
        ("resnet18", 224, 0.485),
        ("tf_efficientnet_lite2", 260, 0.5),
        ("test_vit", 160, 0.5),
        ("mobilenetv3_small_050", 224, 0.485),
    ],
)
def test_backbones_bring_their_own_input_and_fold_exactly(name, size, mean):
    backbone = build_backbone(name)
    assert (backbone.preprocess.crop, backbone.mean[0]) == (size, mean)
    network, images = (
        Network(backbone, 8, CLASSES),
        torch.randint(256, (2, size, size, 3), dtype=torch.uint8),
    )
    with torch.no_grad():
        network.train()(images)
        torch.testing.assert_close(
            folded(network)(images), network.eval()(images), atol=1e-3, rtol=1e-3
        )


def test_weights_from_a_file(task):
    state = torchvision.models.resnet18().state_dict()
    torch.save({"state_dict": {f"module.{key}": t for key, t in state.items()}}, "r18.pth")
    safetensors.torch.save_file(state, "r18.safetensors")
    for file in ("r18.pth", "r18.safetensors"):
        load_weights(backbone := build_backbone("resnet18"), file)
        assert torch.equal(backbone.module.layer4[1].conv2.weight, state["layer4.1.conv2.weight"])
    with pytest.raises(InputError, match=r"r18\.pth does not fit resnet34"):
        load_weights(build_backbone("resnet34"), "r18.pth")
    torch.save(torchvision.models.resnet34().state_dict(), "r34.pth")
    assert (
        "does not fit"
        in srdc("train", *task, "--backbone", "resnet18", "--weights", "r34.pth", code=2).stderr
    )


def test_default_settings_on_real_images(office31):
    for name in ("amazon", "webcam"):
        files = [
            f
            for c in ("bike", "mug", "laptop_computer")
            for f in sorted((office31 / name / "images" / c).iterdir())[:8]
        ]
        Path(f"{name}.txt").write_text("".join(f"{file} {file.parent.name}\n" for file in files))
    command = [
        "--source",
        "amazon.txt",
        "--target",
        "webcam.txt",
        "--preset",
        "fast",
        "--set",
        "report=false",
    ]
    assert srdc_json("train", *command)["target_accuracy"] > 90


def test_precedence_of_settings(domains):
    Path("mine.toml").write_bytes("epochs = 2\r\nseed = 5\r\nmomentum = 0\r\n".encode("utf-16"))
    result = srdc(
        "train",
        "--source",
        domains[0],
        "--target",
        domains[1],
        *TINY,
        "--config",
        "mine.toml",
        "--epochs",
        1,
        "--out",
        "a",
        "--set",
        "views=3",
    )
    assert "Preset: fast (auto" in result.stderr
    assert "views has no effect" in result.stderr
    stored = Path("a/config.toml").read_text().splitlines()
    assert {"format = 1", "epochs = 1", "seed = 5", "momentum = 0.0", "zoom = 0.4"} <= set(stored)
    srdc("train", "--config", "a/config.toml", "--out", "b")
    assert same_weights("a", "b")


def test_a_caller_follows_a_run_with_public_names(domains):
    events = []
    training.train(tiny_config(*domains), listener=events.append)
    assert {type(e) for e in events} == {training.Note, training.Progress, training.EpochDone}
    assert {type(e).__name__ for e in events} <= set(training.__all__)
    assert [e.row["epoch"] for e in events if isinstance(e, training.EpochDone)] == [1, 2, 3]
