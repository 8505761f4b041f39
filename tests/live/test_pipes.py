"""A reader that stops reading pauses the stream, but does not freeze it."""

import io
import os
from pathlib import Path

import pandas as pd
from live.rig import STREAM, assert_reconciles, readings, troubles

FILES = ["--events", "events.jsonl", "--checkpoint", "state"]


def test_a_pipe_that_nobody_reads_is_a_trouble_and_a_stop_loses_no_line(start, pipe, feed, monkeypatch):
    monkeypatch.setattr("lddr.live.pipes.BLOCKED_SECONDS", 0.1)
    monkeypatch.setattr("lddr.live.stream.PARTING_SECONDS", 0.1)
    os.mkfifo("out")
    stream = start(*STREAM, "-o", "out", *FILES)
    pipe(readings().to_csv())
    stream.until(lambda: troubles() == [("trouble", "blocked", "out")])
    assert stream.stop() == 0 and "lines were not read from out" in stream.log()
    assert len(pd.read_csv(io.BytesIO(Path("out").read_bytes()))) == 30  # which lets the thread go

    monkeypatch.setattr("lddr.live.stream.PARTING_SECONDS", 100)
    assert_reconciles(io.StringIO(feed("", *STREAM, *FILES)[1]), readings())
    assert troubles()[1:] == [("cleared", "blocked", "out")]
