"""Names for the types of arguments. Modules that use them postpone their annotations, which keeps `help` short."""

from collections.abc import Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike

PerUser: TypeAlias = ArrayLike | Sequence[ArrayLike]
"""A matrix for each user: one array, or a sequence of matrices whose sizes may differ."""
