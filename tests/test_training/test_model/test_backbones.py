import pytest
import safetensors.torch
import torch
import torchvision
from support import (
    CLASSES,
    srdc,
)

from serving import InputError
from training.model.backbones import build_backbone
from training.model.folding import folded
from training.model.network import Network
from training.model.weights import load_weights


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
