import os
import sys
from contextlib import closing
from pathlib import Path

from lddr.live.messages import Message
from lddr.live.sources import StandardInput


def test_a_file_that_takes_over_the_descriptor_is_not_read(pipe):
    Path("other").write_text("not for the stream\n")
    with closing(StandardInput()) as source, Path("other").open() as other:
        source.start()
        os.dup2(other.fileno(), sys.stdin.fileno())
        for line in ("first", "second"):
            pipe(f"{line}\n")
            assert source.inbox.get(timeout=60) == [Message(line.encode())]
