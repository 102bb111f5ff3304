"""What the passes hand to the formulas: which cells are averaged, and small NumPy tables of sums.

Tables are indexed by cohort (k), period (T), subgroup (L), feature (P) and average (G).
"""

from typing import TypeAlias

import numpy as np

Host: TypeAlias = np.ndarray
