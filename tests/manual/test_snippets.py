"""Every `python` and `sh` block of the manual runs: a page at a time, in order, in an empty folder."""

import pytest
from manual_pages import PAGES, blocks, follow

RUN, SHOWN = {"python", "sh"}, {"console", "csv", "ini", "json", "math", "mermaid", "sql", "text", "toml"}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if page.stem != "tutorial"], ids=lambda page: page.name)
def test_the_page_can_be_followed(page, cli):
    assert {block.language for block in blocks(page)} <= RUN | SHOWN, "a block in another language would not be run"
    follow(page, cli)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("```python\n1 / 0\n```", ZeroDivisionError),
        ("1. In a list:\n\n   ```python\n   1 / 0\n   ```", ZeroDivisionError),
        ("```sh\nlddr check absent.toml\nlddr --version\n```", AssertionError),
        ("```sh\nfalse | cat\ntrue\n```", AssertionError),
        ("```sh\nlddr --version\n```\n\n```text\nOther words\n```", AssertionError),
    ],
)
def test_a_broken_snippet_is_noticed(tmp_path, cli, block, error):
    page = tmp_path / "page.md"
    page.write_text(f"# A page\n\n{block}\n")
    with pytest.raises(error):
        follow(page, cli)
