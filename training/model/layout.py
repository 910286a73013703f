"""The order of a network's tensors in memory."""

import torch
from torch import Tensor, nn

_VECTOR_CHANNELS = 16


def place(network: nn.Module, device: torch.device) -> None:
    """Move it to `device` in channels-last, which is faster, but for the layers that crash in it.

    On a CPU, the gradient of a strided 1 x 1 convolution over a few channels writes past its
    buffer. FastViT and MobileOne begin with one.
    """
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    for layer in network.modules() if device.type == "cpu" else ():
        if not isinstance(layer, nn.Conv2d) or layer.kernel_size != (1, 1):
            continue
        if max(layer.stride) > 1 and layer.in_channels % _VECTOR_CHANNELS:
            layer.weight.data = layer.weight.flatten().view(layer.weight.shape)
            layer.register_forward_pre_hook(_channels_first)


def _channels_first(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    return inputs[0].contiguous()
