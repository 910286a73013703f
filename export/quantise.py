"""Static int8: per-channel weights, and activation ranges measured on target images."""

import tempfile
from pathlib import Path

import onnx

from serving.preprocess import Pixels
from training.model.trunk import quiet

# The first layers have few channels with very different ranges: in int8 they cause half of the
# error, and are slower than in float.
_FLOAT_CONVOLUTIONS = 2
_CONVOLUTIONAL = ("Conv", "Add", "Clip", "Relu", "MaxPool")


class _Images:
    """What ONNX Runtime takes as a calibration data reader."""

    def __init__(self, images: list[Pixels]) -> None:
        self._feeds = ({"image": image[None]} for image in images)

    def get_next(self) -> dict[str, Pixels] | None:
        return next(self._feeds, None)


def quantise(model: onnx.ModelProto, images: list[Pixels]) -> onnx.ModelProto:
    """Of a trunk. The first layers and a transformer's residual stream stay in float."""
    from onnxruntime.quantization import QuantType, quantize_static

    nodes = list(model.graph.node)
    convolutions = [i for i, node in enumerate(nodes) if node.op_type == "Conv"]
    products = [i for i, node in enumerate(nodes) if node.op_type == "MatMul"]
    start = min(convolutions[_FLOAT_CONVOLUTIONS:] + products, default=0)
    kinds = ["Conv", "MatMul"] if products else list(_CONVOLUTIONAL)
    with tempfile.TemporaryDirectory() as folder, quiet():
        source, result = Path(folder, "float.onnx"), Path(folder, "int8.onnx")
        onnx.save(model, source)
        quantize_static(
            source,
            result,
            _Images(images),
            op_types_to_quantize=kinds,
            nodes_to_exclude=[node.name for node in nodes[:start]],
            per_channel=True,
            activation_type=QuantType.QUInt8,
            weight_type=QuantType.QInt8,
            extra_options={"MatMulConstBOnly": True},
        )
        return onnx.load(result)
