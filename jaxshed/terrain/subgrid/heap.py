"""A heap in which each entry has four children. Sorting by it spares the long compiling of Numba's sorts."""

import math

import numpy as np

from jaxshed.terrain.subgrid.compiling import kernel


@kernel
def push(keys: np.ndarray, items: np.ndarray, size: int, key: float, item: int) -> int:
    """Add an entry to the `size` that there are, and return the new size."""
    place = size
    while place and keys[(place - 1) >> 2] > key:
        keys[place], items[place] = keys[(place - 1) >> 2], items[(place - 1) >> 2]
        place = (place - 1) >> 2
    keys[place], items[place] = key, item
    return size + 1


@kernel
def pop(keys: np.ndarray, items: np.ndarray, size: int) -> int:
    """Remove the first entry, which has the least key, and return the new size."""
    size, place = size - 1, 0
    while True:
        least, key = size, math.inf
        for child in range(4 * place + 1, min(4 * place + 5, size)):
            if keys[child] < key:
                least, key = child, keys[child]
        if key >= keys[size]:
            keys[place], items[place] = keys[size], items[size]
            return size
        keys[place], items[place], place = key, items[least], least


@kernel
def sort(keys: np.ndarray, items: np.ndarray, size: int) -> None:
    """Put the first `size` entries of both in the order of rising key."""
    for place in range(size):
        push(keys, items, place, -keys[place], items[place])
    while size:
        key, item = keys[0], items[0]
        size = pop(keys, items, size)
        keys[size], items[size] = -key, item
