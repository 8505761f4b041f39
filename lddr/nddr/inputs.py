"""Input models: what a window's unknowns are, and how the free variables follow from them."""

import numpy as np

from lddr.arrays import Bools, Floats, Ints
from lddr.compiled import kernel, lean_kernel


@kernel
def seed_path(
    times: Floats, guess: Floats, states: Ints, free: Ints, slopes: Ints, breaks: Bools, informs: Bools
) -> Floats:
    """A path (see `shooting`) that starts at `guess` (rows, columns), for `shoot` to complete.

    The unknowns are the first row's `states`, and the values of the `free` columns at their knots. From one of
    its `breaks` to the next, a column is a level, a line, or a broken line with that many `slopes`. It gets
    fewer where the rows that `informs` marks are too few to tell them.
    """
    rows, columns = guess.shape
    pieces = np.zeros((rows * len(free), 4), dtype=np.int64)  # column, first row, last row, slopes
    count, unknowns = 0, len(states)
    for column in free:
        first = informing = 0
        for k in range(rows):
            informing += informs[k, column]
            if k == rows - 1 or breaks[k + 1, column]:
                piece = pieces[count]
                piece[0], piece[1], piece[2], piece[3] = column, first, k, max(min(slopes[column], informing - 1), 0)
                count, unknowns, first, informing = count + 1, unknowns + 1 + piece[3], k + 1, 0

    path = np.zeros((rows, columns, 1 + unknowns))
    for k in range(rows):
        for column in range(columns):
            path[k, column, 0] = guess[k, column]
    for place in range(len(states)):
        path[0, states[place], 1 + place] = 1.0
    place = 1 + len(states)
    for piece in pieces[:count]:
        _draw(times, guess, piece, place, path)
        place += 1 + piece[3]
    return path


@lean_kernel
def _draw(times: Floats, guess: Floats, piece: Ints, place: int, path: Floats) -> None:
    """Join a piece's evenly spread knots, whose unknowns start at `place`."""
    column, first, last, slopes = piece[0], piece[1], piece[2], piece[3]
    if not slopes:
        for k in range(first, last + 1):
            path[k, column, 0], path[k, column, place] = guess[last, column], 1.0
    for j in range(slopes):
        left, right = first + (last - first) * j // slopes, first + (last - first) * (j + 1) // slopes
        for k in range(left, right + 1):
            share = (times[k] - times[left]) / (times[right] - times[left])
            path[k, column, 0] = guess[left, column] + share * (guess[right, column] - guess[left, column])
            path[k, column, place + j], path[k, column, place + j + 1] = 1.0 - share, share
