"""Count, by tag, the cells that were not taken as readings."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from lddr.arrays import Ints
from lddr.errors import listing
from lddr.io.reading.source import Column, shown

# What loggers write for "no reading". They are pointed out but kept, since one could be a reading.
PLACEHOLDERS = (-999.25, -9999.0, -99999.0, -999999.0, -32768.0)


class Tally:
    def __init__(self) -> None:
        self.counts: dict[str, Counter[int]] = {}
        self.examples: dict[tuple[str, int], str] = {}

    def add(self, message: str, tags: Ints, cells: Column) -> None:
        """`message` holds for these `cells`, each of one of `tags`."""
        for tag, first, count in zip(*np.unique(tags, return_index=True, return_counts=True), strict=True):
            self.counts.setdefault(message, Counter())[int(tag)] += int(count)
            self.examples.setdefault((message, int(tag)), shown(cells[first]))

    def notes(self, names: list[str], is_relevant: Callable[[str], bool]) -> list[str]:
        notes = []
        for message, counts in self.counts.items():
            entries = [
                f"{names[tag]} {count:,} ({self.examples[message, tag]})"
                for tag, count in counts.most_common()
                if is_relevant(names[tag])
            ]
            if entries:
                notes.append(message.format(listing(entries, 20)))
        return notes
