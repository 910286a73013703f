"""A network for 32 px images that trains from a random start in seconds on a CPU."""

from torch import nn

WIDTH = 128


def small_cnn() -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs, stride in (
        (3, 16, 2),
        (16, 32, 1),
        (32, 64, 2),
        (64, 64, 1),
        (64, WIDTH, 2),
    ):
        layers += [
            nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(inplace=True),
        ]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())
