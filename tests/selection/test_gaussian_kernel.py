"""A Gaussian kernel's bandwidths and landmarks."""

import numpy as np
import pytest

from fastcapce import RKHSCAPCE, DataWarning, GaussianKernel
from tests.helpers import base_data, fit, unidentified

pytestmark = unidentified


def test_the_median_rule():
    d = base_data(2000)
    model = fit(RKHSCAPCE(GaussianKernel(), equation="marginal"), d)
    medians = [np.median(abs(d[name][:1000, None] - d[name][1000:])) for name in "xw"]
    assert model.settings_["solver"] == "low-rank"
    assert model.settings_["kernel"].bandwidth == pytest.approx(medians, rel=0.03)


def test_a_rank_too_low_for_the_kernel_warns():
    with pytest.warns(DataWarning, match="Raise max_rank"):
        fit(RKHSCAPCE(GaussianKernel(0.2), max_rank=10))
