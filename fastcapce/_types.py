"""Type aliases shared by every layer."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Codes: TypeAlias = NDArray[np.int32]  # The numbers of labels, or of levels.
Flags: TypeAlias = NDArray[np.bool_]
Range: TypeAlias = tuple[float, float]  # The least value and the greatest.
