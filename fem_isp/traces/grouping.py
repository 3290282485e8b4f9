"""Traces that can be treated together, such as those with the same gaps."""

import numpy as np


def equal_rows(table: np.ndarray) -> list[list[int]]:
    """The rows' numbers, in groups of identical rows. Hashing them is far quicker than ``np.unique``."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(table):
        groups.setdefault(row.tobytes(), []).append(number)
    return list(groups.values())
