"""The percentiles that a fitted model keeps of each column."""

import numpy as np

PERCENTS = np.linspace(0.0, 1.0, 101)
LEAST, MEDIAN, GREATEST = 0, 50, 100
