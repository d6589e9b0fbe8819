"""Names for array types. Docstrings give the shapes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.signedinteger[Any]]  # positions or counts
Selection: TypeAlias = Index | slice  # of rows
Array: TypeAlias = NDArray[Any]  # of a type that depends on the user's data
Sparse: TypeAlias = sparse.sparray

TINY = 1e-300  # stands in for zero in a denominator or a logarithm
