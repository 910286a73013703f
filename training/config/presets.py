"""Named sets of settings, each laid over the defaults of `TrainConfig`."""

from typing import Any

from serving.errors import InputError, suggest

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {"deep_scaling": "adaptive"},
    "fast": {
        "backbone": "tf_efficientnet_lite2",
        "crop_share": 1.0,
        "deep_scaling": "adaptive",
        "freeze_backbone": True,
        "freeze_batch_norm": True,
        "flip": False,
        "zoom": 0.4,
        "depths": 3,
        "components": 256,
        "whitening": 0.3,
        "discriminant_rounds": 12,
        "anchor": 0.5,
        "epochs": 8,
        "min_steps": 20,
        "learning_rate": 0.03,
        "select": "last",
        "centre_weight": 2.0,
        "centre_scale": 10.0,
        "propagation": 1.0,
        "estimate_prior": True,
        "balance_source": True,
        "target_statistics": True,
        "dann_weight": 0.3,
        "mcd_weight": 0.3,
        "mcc_weight": 3.0,
    },
}


def resolve_preset(name: str, device: str) -> str:
    """auto is paper where training will run on a CUDA GPU, and fast elsewhere."""
    if name == "auto":
        import torch

        return "paper" if device in ("auto", "cuda") and torch.cuda.is_available() else "fast"
    if name not in PRESETS:
        raise InputError(f"Unknown preset '{name}'. {suggest(name, ['auto', *PRESETS])}")
    return name
