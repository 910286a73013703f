"""Which of a backbone's weights fine-tuning leaves alone."""

import torch
from torch import Tensor, nn


def freeze_early(backbone: nn.Module, share: float) -> None:
    """Freeze the first layers, up to this `share` of the weights.

    They work on the largest maps, so a fiftieth of the weights is about half of a pass, and the
    backward pass stops short of them.
    """
    left = share * sum(parameter.numel() for parameter in backbone.parameters())
    for parameter in backbone.parameters():
        if (left := left - parameter.numel()) < 0:
            break
        parameter.requires_grad_(False)


def freeze_depthwise(backbone: nn.Module) -> None:
    """They hold few weights, and on a CPU their gradients cost more than all the others'."""
    for layer in backbone.modules():
        if isinstance(layer, nn.Conv2d) and layer.groups == layer.in_channels > 1:
            layer.requires_grad_(False)
            if max(layer.stride) > 1:
                layer.register_forward_pre_hook(_leave_bf16)
                layer.register_forward_hook(_return_to_bf16, always_call=True)


def _leave_bf16(layer: nn.Module, inputs: tuple[Tensor]) -> Tensor | None:
    """In bf16, a CPU takes ten times as long to pass gradients through a strided one."""
    (x,) = inputs
    layer.left_bf16 = x.requires_grad and x.is_cpu and x.dtype == torch.bfloat16  # type: ignore[assignment]
    if not layer.left_bf16:
        return None
    torch.set_autocast_enabled("cpu", False)
    return x.float()


def _return_to_bf16(layer: nn.Module, _: tuple[Tensor], output: Tensor | None) -> Tensor | None:
    if not layer.left_bf16:
        return None
    torch.set_autocast_enabled("cpu", True)
    return None if output is None else output.bfloat16()
