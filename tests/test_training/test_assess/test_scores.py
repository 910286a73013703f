import numpy as np
import pytest

from training.assess.scores import calibration_error


def test_calibration_error():
    confidences, right = np.array([0.9, 0.9, 0.5, 1.0]), np.array([True, False, True, True])
    assert calibration_error(confidences, right) == pytest.approx(100 * (0.8 + 0.5) / 4)
