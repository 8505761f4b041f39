"""A file appears whole or not at all."""

import os
import stat

import pytest

import lddr
from lddr.io.atomic import atomic_path, remove_drafts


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
