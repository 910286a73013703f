"""The domains that a run's settings name."""

from ..config import TrainConfig
from ..data.locate import data_root
from ..data.pixels import PixelStore
from ..data.task import Task, read_task
from ..events import Listener


def find_domains(config: TrainConfig, listener: Listener) -> Task:
    oracle = config.method == "oracle"
    flag = "--method oracle" if oracle else "--holdout" if config.holdout else None
    specs = config.source, config.target, config.test
    return read_task(specs, data_root(config.data_root), listener, labels_for=flag)


def check_domains(task: Task, config: TrainConfig, store: PixelStore, listener: Listener) -> Task:
    """`task` as it is trained on: every file read once, and the holdout split off."""
    screened = task.screened(config.max_bad_share, store, listener)
    return screened.holding_out(config.holdout, config.seed)
