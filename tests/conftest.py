import os
from pathlib import Path

import pytest
from support import TINY, make_domain, srdc

from export import export_onnx


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """No test reads the user's cache or data, or reaches the network."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("SRDC_DATA", "SRDC_MIRROR", "SRDC_CACHE_GB"):
            patch.delenv(name, raising=False)
        for name in ("SRDC_CACHE", "TORCH_HOME", "HF_HOME"):
            patch.setenv(name, str(home / name))
        patch.setenv("SRDC_OFFLINE", "1")
        yield


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def domains(tmp_path_factory):
    root = tmp_path_factory.mktemp("domains")
    return make_domain(root / "studio", count=12), make_domain(root / "field", count=8, shift=30)


@pytest.fixture(scope="session")
def task(domains):
    return ["--source", domains[0], "--target", domains[1], *TINY]


@pytest.fixture(scope="session")
def run(_isolated, task, tmp_path_factory):
    """A finished and exported run. Tests that change it take a copy."""
    folder = tmp_path_factory.mktemp("runs") / "run"
    srdc("train", *task, "--out", folder, "--set", "report=true")
    export_onnx(folder)
    return folder


@pytest.fixture(scope="session")
def model(run):
    return run / "model.onnx"


OFFICE31 = Path(os.environ.get("SRDC_DATA") or Path(__file__).parents[2] / "shared/data/office31")
OFFICE31 = OFFICE31.absolute()


@pytest.fixture(scope="session")
def office31():
    if not (OFFICE31 / "webcam" / "images").is_dir():
        pytest.skip("Office-31 is not on disk; set SRDC_DATA to its folder")
    return OFFICE31
