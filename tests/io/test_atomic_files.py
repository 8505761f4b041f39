"""A file appears whole or not at all."""

import errno
import os
import stat
from pathlib import Path

import pandas as pd
import pytest
from small_plants import split

import lddr
from lddr.io.atomic import atomic_path, remove_drafts, together
from lddr.io.writing import table_writer, write_table

TABLE = pd.DataFrame({"x": range(3)})


@pytest.fixture
def target(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    return tmp_path / "out.csv"


def test_the_old_file_stands_until_the_new_one_is_whole(target):
    with atomic_path(target) as draft:
        draft.write_text("new")
        assert (target.read_text(), draft.suffix) == ("old", ".csv")
    assert (target.read_text(), list(target.parent.iterdir())) == ("new", [target])


@pytest.mark.parametrize("stop", [OSError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_no_draft(target, stop):
    with pytest.raises(stop), atomic_path(target) as draft:
        draft.write_text("half")
        raise stop
    assert (target.read_text(), list(target.parent.iterdir())) == ("old", [target])


def test_a_private_file_stays_private(target):
    target.chmod(0o600)
    with atomic_path(target) as draft:
        draft.write_text("new")
        assert stat.S_IMODE(draft.stat().st_mode) == 0o600
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


def test_a_link_is_written_through(target):
    link = target.with_name("latest.csv")
    link.symlink_to(target)
    with atomic_path(link) as draft:
        draft.write_text("new")
    assert link.is_symlink()
    assert target.read_text() == "new"


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with atomic_path(tmp_path / "pipe") as draft:
        assert draft == tmp_path / "pipe"
    assert (tmp_path / "pipe").is_fifo()


def test_the_longest_name_still_has_room_for_its_draft(tmp_path):
    target = tmp_path / f"{'x' * 251}.csv"
    with atomic_path(target) as draft:
        draft.write_text("new")
    assert target.read_text() == "new"


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("absent/out.csv", "Create its folder first")])
def test_a_place_that_cannot_be_written_is_refused(tmp_path, name, message):
    with pytest.raises(lddr.OptionError, match=message), atomic_path(tmp_path / name):
        pytest.fail("the work began")


def test_only_drafts_are_cleared_away(target):
    hidden = target.with_name(".notes.part.csv")
    hidden.touch()
    killed = atomic_path(target)
    assert killed.__enter__().exists()
    remove_drafts(target.parent)
    assert set(target.parent.iterdir()) == {target, hidden}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_files_that_are_written_together_appear_at_the_end(target):
    with together():
        write_table(TABLE, target)
        with together():
            write_table(TABLE, target.with_name("new.csv"))
        assert (target.read_text(), target.with_name("new.csv").exists()) == ("old", False)
    assert contents(target.parent) == dict.fromkeys(["out.csv", "new.csv"], "x\n0\n1\n2\n")


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("failing", ["out.csv", "new.csv", "last.csv"])
def test_a_rename_that_fails_takes_the_others_back(target, monkeypatch, failing, has_links):
    replace = Path.replace

    def refusing(draft, to):
        if to.name == failing and draft.read_text() != "old":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return replace(draft, to)

    def no_links(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "replace", refusing)
    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", no_links)
    target.with_name("last.csv").write_text("old")
    with pytest.raises(lddr.OptionError, match=f"/{failing}: cannot be written"), together():
        for name in ("out.csv", "new.csv", "last.csv"):
            write_table(TABLE, target.with_name(name))
    assert contents(target.parent) == {"out.csv": "old", "last.csv": "old"}


def test_a_job_finds_a_place_that_cannot_be_written_before_its_work(target):
    with pytest.raises(lddr.OptionError, match="Create its folder"), together(target, None, "-", target.parent / "a/b"):
        pytest.fail("the work began")
    assert contents(target.parent) == {"out.csv": "old"}


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # openpyxl leaves its archive open
@pytest.mark.parametrize("name", ["big.csv", "big.csv.gz", "big.json", "big.parquet", "big.xlsx"])
def test_a_write_that_fails_names_its_own_file(target, room_for, name):
    big = pd.DataFrame({"x": pd.RangeIndex(5000) ** 0.5})
    with (
        pytest.raises(lddr.OptionError, match=f"/{name}: cannot be written .*too large") as failure,
        room_for(2000),
        together(),
        table_writer(target.with_name(name)) as write,
        table_writer(target) as write_small,
    ):
        write_small(TABLE)
        write(big)
    assert isinstance(failure.value, OSError)
    assert contents(target.parent) == {"out.csv": "old"}


def test_an_error_of_reading_is_not_blamed_on_the_output(target):
    with pytest.raises(FileNotFoundError, match="absent"), table_writer(target):
        target.with_name("absent").read_text()


def test_a_command_whose_report_fails_leaves_its_table_alone(cli, target, room_for):
    data = target.with_name("data.csv")
    write_table(lddr.simulate("four-tank", rows=50).readings, data)
    arguments = "screen", data, "-o", target, "--report", target.with_name("report.html")
    with room_for(1_000_000):
        code, _, err = cli(*arguments)
    assert (code, "report.html: cannot be written" in err) == (2, True)
    assert (target.read_text(), len(contents(target.parent))) == ("old", 2)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_events_do_not_appear_beside_an_old_workbook(cli, target, room_for, monkeypatch):
    monkeypatch.chdir(target.parent)
    Path("split.toml").write_text(split().text)
    write_table(pd.DataFrame({"time": range(400), "f1": 10.3, "f2": 6.0, "f3": 4.0}), "data.csv")
    arguments = "reconcile", "split.toml", "data.csv", "--method", "snapshot", "-o", "e.xlsx", "--events", "out.csv"
    assert cli(*arguments)[0] == 0
    for name in ("e.xlsx", "out.csv"):
        Path(name).write_text("old")
    before = contents(target.parent)
    with room_for(4000):
        code, _, err = cli(*arguments)
    assert (code, "Error: e.xlsx: cannot be written" in err, contents(target.parent)) == (2, True, before)
