"""A network as an ONNX graph."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import onnx
import torch
from torch import Tensor, nn

from serving.errors import SrdcError, first_line
from training.model.network import Network

OPSET = 18


class Deployed(nn.Module):
    """What the ONNX file computes: probabilities and the embedding, from uint8 images."""

    def __init__(self, network: Network, temperature: float) -> None:
        super().__init__()
        self.network, self.temperature = network, temperature

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        # Traced in channels-last, pooling would export as a gather over strides.
        pooled = self.network.backbone(self.network.normalise(image).contiguous())
        outputs = self.network.head(pooled)
        return (outputs.logits / self.temperature).softmax(1), outputs.embedding


@contextmanager
def quiet() -> Iterator[None]:
    """The exporter and the quantiser warn of their own internals, which no user can act on."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled)


def to_onnx(deployed: Deployed) -> onnx.ModelProto:
    side = deployed.network.metadata.preprocess.crop
    example = torch.zeros(2, side, side, 3, dtype=torch.uint8)
    try:
        with quiet():
            program = torch.onnx.export(
                deployed.eval(),
                (example,),
                input_names=["image"],
                output_names=["probabilities", "embedding"],
                dynamic_shapes=({0: "batch"},),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise SrdcError(
            f"PyTorch cannot export {deployed.network.architecture} to ONNX "
            f"({first_line(error.__cause__ or error)}). Upgrade torch, or use another --backbone."
        ) from error
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    # These hold stack traces, with the paths of the machine that exported.
    for part in (model.graph, *model.graph.node, *model.graph.value_info, *model.graph.initializer):
        part.ClearField("metadata_props")
    return model


def to_half(model: onnx.ModelProto) -> onnx.ModelProto:
    """fp16 inside; the input, the softmax and the outputs keep their types."""
    from onnxruntime.transformers.float16 import DEFAULT_OP_BLOCK_LIST, convert_float_to_float16
    from onnxruntime.transformers.onnx_model import OnnxModel

    blocked = [*DEFAULT_OP_BLOCK_LIST, "Softmax"]
    with quiet():
        half = OnnxModel(convert_float_to_float16(model, keep_io_types=True, op_block_list=blocked))
    half.topological_sort()  # The converter appends its casts at the end.
    sorted_model: onnx.ModelProto = half.model
    return sorted_model
