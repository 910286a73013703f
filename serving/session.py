"""Opening an ONNX Runtime session on the device that really works."""

import ctypes
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from .errors import InputError, first_line, suggest

DEVICES = ("auto", "cpu", "cuda")
CUDA_REMEDY = (
    "Install an NVIDIA driver and `pip install 'onnxruntime-gpu[cuda,cudnn]'`, or use --device cpu."
)
_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
_LOG_FATAL_ONLY = 4


def check_device(device: str) -> None:
    if device not in DEVICES:
        raise InputError(f"Unknown device '{device}'. {suggest(device, DEVICES)}")


def open_session(model: Path, device: str) -> tuple[Any, str]:
    """A session for `model`, and the device that the session itself says it runs on."""
    check_device(device)
    try:
        content = model.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the model {model}: {error.strerror}. Give a file from `srdc export`."
        ) from error
    if device != "cpu":
        session, reason = try_cuda(content)
        if session is not None:
            return session, "cuda"
        if device == "cuda":
            raise InputError(f"CUDA cannot be used: {reason}. {CUDA_REMEDY}")
    try:
        return create_session(content), "cpu"
    except Exception as error:  # ONNX Runtime's exceptions share no base class.
        raise InputError(
            f"{model} is damaged or not an ONNX model ({first_line(error)}). Export it again."
        ) from error


def try_cuda(content: bytes) -> tuple[Any, str]:
    """A session on CUDA, or None and the reason why not."""
    import onnxruntime

    if _CUDA not in onnxruntime.get_available_providers():
        return None, "the installed ONNX Runtime is a CPU build"
    # Without a driver, loading CUDA's libraries would cost a second and print noise.
    if not has_driver():
        return None, "no NVIDIA driver was found"
    try:
        with redirect_stdout(sys.stderr):  # It prints its failures, and stdout is for results.
            onnxruntime.preload_dlls()
        session = create_session(content, _CUDA)
    except Exception as error:
        return None, first_line(error)
    if _CUDA not in session.get_providers():
        return None, "ONNX Runtime could not load the CUDA and cuDNN versions it was built for"
    return session, ""


def has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def create_session(content: bytes, provider: str = _CPU) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Each thread runs whole images, which is faster than threads that share every layer.
    options.intra_op_num_threads = 1
    options.log_severity_level = _LOG_FATAL_ONLY
    # Its fallback prints to stdout, and would move a failing GPU's work to the CPU unannounced.
    return onnxruntime.InferenceSession(content, options, providers=[provider], enable_fallback=0)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
