"""Find out how a text file is encoded."""

import codecs
from typing import IO

FALLBACK = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(file: IO[bytes]) -> str:
    """By its byte-order mark; else UTF-16 or UTF-8 if the bytes fit; else `FALLBACK`, which is a guess."""
    chunk = file.read(2**20)
    for mark, name in _MARKS:
        if chunk.startswith(mark):
            return name
    for zeros, others, name in ((chunk[1::2], chunk[::2], "utf-16-le"), (chunk[::2], chunk[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return name
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk:
            decoder.decode(chunk)
            chunk = file.read(2**20)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return FALLBACK
    return "utf-8"
