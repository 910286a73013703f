"""Run folders that an earlier release wrote, whose settings files lack the later settings."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .schema import TrainConfig

_FORMAT_1_SETTINGS = {
    "source", "target", "test", "holdout", "data_root", "max_bad_share", "method", "seed",
    "backbone", "weights", "image_size", "crop_share", "freeze_backbone", "freeze_batch_norm",
    "bottleneck", "flip", "zoom", "views", "epochs", "min_steps", "batch_size", "learning_rate",
    "backbone_learning_rate", "momentum", "weight_decay", "warmup", "select", "lambda_scales",
    "q_gradient", "kmeans_mix", "source_regularisation", "feature_discrimination",
    "source_selection", "centre_weight", "centre_scale", "propagation", "neighbours",
    "estimate_prior", "balance_source", "target_statistics", "dann_weight", "mcd_weight",
    "mcc_weight", "mcc_temperature", "device", "precision", "workers", "report",
}  # fmt: skip
# What the fast preset was then, where it has since changed.
FORMAT_1_FAST = {"epochs": 12, "min_steps": 50}


def later_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The settings added since srdc wrote the file `stored`, at the values that it ran with.

    A file that a user wrote to change a few settings has none: a preset gives the rest.
    """
    if "format" not in stored or not stored.keys() >= _FORMAT_1_SETTINGS:
        return {}
    return {field.name: field.default for field in fields(TrainConfig) if field.name not in stored}
