"""`lddr new`: each starter runs at once, and shows the fault that it says it has."""

import shlex

import pytest

import lddr
from lddr.systems.starters.records import STARTERS


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
@pytest.mark.parametrize("kind", STARTERS)
def test_a_starter_finds_its_fault(kind, cli, tmp_path):
    code, out, _ = cli("new", kind, tmp_path / "my plant")
    command = shlex.split(out.splitlines()[-1])
    assert code == 0 and command[:2] == ["lddr", "reconcile"]
    result = lddr.reconcile(*command[2:4])
    assert STARTERS[kind].fault in [(fault.kind, fault.location) for fault in result.faults]
    assert not result.model_findings and not result.untested_balances


def test_it_overwrites_nothing(cli, tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    code, _, error = cli("new", "tanks", tmp_path)
    assert code == 2 and "data.csv: this file is there already" in error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_unknown_kind_gets_the_known_ones(cli, tmp_path):
    code, _, error = cli("new", "tank", tmp_path / "out")
    assert code == 2 and "Did you mean 'tanks'" in error and not list(tmp_path.iterdir())
