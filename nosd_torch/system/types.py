"""The type of the arrays that are exchanged with PySCF."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
