import os
import re
import sys
from contextlib import closing
from pathlib import Path

import pytest
from live.rig import MODEL, PATIENCE, STREAM, InProcess, InThread
from live.servers import MOSQUITTO, Broker, OpcUaServer


@pytest.fixture(autouse=True)
def in_a_folder_with_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tank.toml").write_text(MODEL)
    for name in [name for name in os.environ if name.startswith(("LDDR_MQTT", "LDDR_OPCUA"))]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def patient_when_told_to_stop(monkeypatch):
    """On a busy machine, an output may make no headway for seconds."""
    monkeypatch.setattr("lddr.live.stream.PARTING_SECONDS", PATIENCE)


@pytest.fixture
def feed(cli, monkeypatch):
    """Run `lddr ARGUMENTS...` to the end of `text` on its standard input."""

    def run(text, *arguments):
        Path("input").write_bytes(text.encode() if isinstance(text, str) else text)
        with Path("input").open() as file:
            monkeypatch.setattr(sys, "stdin", file)
            return cli(*arguments)

    return run


@pytest.fixture
def pipe(monkeypatch):
    """Writes text to a standard input that stays open."""
    reader, writer = os.pipe()
    with os.fdopen(reader) as file:
        monkeypatch.setattr(sys, "stdin", file)
        yield lambda text: os.write(writer, text.encode())
        os.close(writer)


@pytest.fixture
def start():
    """Start `lddr ARGUMENTS...` beside the test: in a thread, one at a time, or as a process."""
    started = []

    def run(*arguments, process=False):
        running = InProcess(arguments, f"log{len(started)}") if process else InThread(arguments)
        started.append(running)
        return running

    yield run
    for running in started:
        running.stop()


@pytest.fixture
def serve(start):
    """Start a stream that serves its page on `port`."""

    def run(*flags, command=STREAM):
        stream = start(*command, "--serve", 0, "-o", "out.csv", *flags)
        stream.until_said("Serving on")
        stream.port = int(re.search(r"http://127.0.0.1:(\d+)/", stream.log())[1])
        return stream

    return run


@pytest.fixture
def small_pages(monkeypatch):
    """So that a few rows of a table go beyond a fetch, and beyond the look back."""
    monkeypatch.setattr("lddr.live.sql.source.PAGE_CELLS", 20)
    monkeypatch.setattr("lddr.live.sql.seen.MOST_KEYS", 4)


@pytest.fixture
def broker(tmp_path):
    if not MOSQUITTO:
        pytest.skip("needs the MQTT broker mosquitto, such as from: apt install mosquitto")
    with closing(Broker(tmp_path)) as server:
        yield server


@pytest.fixture
def opcua():
    with closing(OpcUaServer()) as server:
        yield server
