import os
import resource
import shutil
from contextlib import closing, contextmanager

# Tests run side by side, and their matrices are small: more threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from databases import INITDB, MARIADB, PASSWORD, Client, MariaDb, Postgres

from lddr.cli.main import main


@pytest.fixture
def cli(capsys):
    """Run `lddr ARGUMENTS...` in this process. Returns (exit code, standard output, standard error)."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def room_for():
    """Within `room_for(size)`, the system refuses to let a file grow beyond that, as a full disk does."""

    @contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


# Not for the whole session: playwright holds this thread's event loop, which other tests need.
@pytest.fixture(scope="module")
def browser():
    binary = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if binary is None:
        pytest.skip("Chromium is not installed (apt-get install chromium)")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=binary)
        yield browser
        browser.close()


@pytest.fixture(scope="session")
def postgresql():
    if not INITDB:
        pytest.skip("needs a PostgreSQL server, such as from: apt install postgresql")
    with closing(Postgres()) as server:
        server.start()
        yield server


@pytest.fixture(scope="session")
def mariadb():
    if not MARIADB:
        pytest.skip("needs a MariaDB server, such as from: apt install mariadb-server")
    with closing(MariaDb()) as server:
        server.start()
        yield server


@pytest.fixture(params=["sqlite", "postgresql", "mariadb"])
def database(request, tmp_path, monkeypatch):
    """An empty database of each kind, with its password in the environment."""
    monkeypatch.delenv("LDDR_SQL_PASSWORD_FILE", raising=False)
    monkeypatch.setenv("LDDR_SQL_PASSWORD", PASSWORD)
    if request.param == "sqlite":
        return Client(f"sqlite:///{tmp_path}/plant.db")
    return request.getfixturevalue(request.param).new_database()


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Fail any test that would be skipped.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report
