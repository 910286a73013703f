"""A faster copy of a network for passes that need no gradient."""

import copy
from itertools import pairwise

from timm.layers.norm_act import BatchNormAct2d
from timm.models import EfficientNet
from timm.models import ResNet as TimmResNet
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_weights
from torchvision.models import ResNet

from .network import Network

# Families in which a batch norm declared right after a convolution is also applied right after it.
_FOLDABLE = (ResNet, TimmResNet, EfficientNet, nn.Sequential)


def folded(network: Network) -> Network:
    """An evaluation copy, with the backbone's batch norms folded into its convolutions."""
    clone = copy.deepcopy(network).eval().requires_grad_(False)
    if type(clone.backbone) not in _FOLDABLE:
        return clone
    for parent in list(clone.backbone.modules()):
        for (_, conv), (name, norm) in pairwise(list(parent.named_children())):
            if isinstance(conv, nn.Conv2d) and type(norm) in (nn.BatchNorm2d, BatchNormAct2d):
                assert isinstance(norm, nn.BatchNorm2d)
                assert norm.running_mean is not None and norm.running_var is not None
                conv.weight, conv.bias = fuse_conv_bn_weights(
                    conv.weight,
                    conv.bias,
                    norm.running_mean,
                    norm.running_var,
                    norm.eps,
                    norm.weight,
                    norm.bias,
                )
                setattr(parent, name, getattr(norm, "act", nn.Identity()))
    return clone
