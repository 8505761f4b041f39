import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lddr


@pytest.fixture
def data(tmp_path):
    lddr.simulate("four-tank", rows=80, blanks=0.05).save(tmp_path)
    return tmp_path / "data.csv"


def test_it_equals_the_python_call_across_blocks(cli, data, monkeypatch):
    monkeypatch.setattr("lddr.cli.commands.filter._READINGS_AT_ONCE", 100)
    code, out, error = cli("filter", data, "-o", "-", "--method", "huang-luo", "--set", "window=32")
    assert code == 0 and "80 rows of 14 signals" in error
    expected = lddr.prefilter(pd.read_csv(data, index_col="time"), "huang-luo", window=32)
    assert_allclose(pd.read_csv(io.StringIO(out), index_col="time"), expected)


def test_it_never_replaces_its_input(cli, data):
    before = data.read_bytes()
    assert cli("filter", data, "-o", data)[0] == 2 and data.read_bytes() == before


@pytest.mark.parametrize("setting", ["window=32", "count=3", "method=auto"])
def test_a_wrong_option_leaves_no_file(cli, data, setting):
    code, _, error = cli("filter", data, "-o", data.with_name("out.csv"), "--set", setting)
    assert code == 2 and "no option" in error and not data.with_name("out.csv").exists()
