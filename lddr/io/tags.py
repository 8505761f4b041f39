"""When two spellings are the same tag."""

import unicodedata
from collections.abc import Hashable


def fold_tag(tag: Hashable) -> str:
    """Tags match whatever their letter case and padding, and however their accents are encoded."""
    return " ".join(unicodedata.normalize("NFC", str(tag)).split()).casefold()
