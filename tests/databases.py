"""Databases for tests: an SQLite file, and real PostgreSQL and MariaDB servers of the tests' own on loopback."""

import getpass
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import sqlalchemy

_FOLDERS = [*os.get_exec_path(), *sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)]
INITDB = shutil.which("initdb", path=os.pathsep.join(_FOLDERS))
MARIADB = shutil.which("mariadbd", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
PASSWORD = "p@ss:w/rd%20"


class Server:
    ready: str  # what its log says once it is
    stop_signal: int  # at which it does not wait for its clients

    def __init__(self):
        self.folder, self.process, self.databases = Path(tempfile.mkdtemp(prefix="lddr-database-")), None, 0
        self.user = {}
        # A socket that is bound but not listening keeps the port ours while the server is down.
        self.reservation = socket.socket()
        self.reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.reservation.bind(("127.0.0.1", 0))
        self.port = self.reservation.getsockname()[1]

    def launch(self, command):
        log, deadline = self.folder / "log", time.monotonic() + 120
        with log.open("wb") as file:
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=file, stderr=file, **self.user)
        while self.ready not in log.read_text():
            assert self.process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.02)

    def stop(self):
        if self.process:
            self.process.send_signal(self.stop_signal)
            self.process.wait(120)
            self.process = None

    def close(self):
        self.stop()
        self.reservation.close()
        shutil.rmtree(self.folder)

    def new_database(self):
        self.databases += 1
        with Client(self.own_url).engine.execution_options(isolation_level="AUTOCOMMIT").connect() as server:
            server.exec_driver_sql(f"CREATE DATABASE test{self.databases}")
        return Client(f"{self.own_url.rpartition('/')[0]}/test{self.databases}")


class Postgres(Server):
    ready, stop_signal = "ready to accept connections", signal.SIGINT

    def __init__(self):
        super().__init__()
        self.own_url = f"postgresql://lddr@127.0.0.1:{self.port}/postgres"
        (self.folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:  # which PostgreSQL refuses
            nobody = pwd.getpwnam("nobody")
            self.user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in (self.folder, self.folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        options = "-D data -U lddr -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync"
        subprocess.run([INITDB, *options.split()], cwd=self.folder, check=True, capture_output=True, **self.user)

    def start(self):
        settings = ["listen_addresses=127.0.0.1", f"port={self.port}", "fsync=off"]
        settings += ["unix_socket_directories=", "timezone=Europe/Berlin", "shared_buffers=16MB"]
        self.launch([Path(INITDB).resolve().with_name("postgres"), "-D", "data", *(f"--{each}" for each in settings)])


class MariaDb(Server):
    ready, stop_signal = "ready for connections", signal.SIGTERM

    def __init__(self):
        super().__init__()
        self.own_url = f"mysql://lddr@127.0.0.1:{self.port}/mysql"
        self.options = ["--no-defaults", f"--datadir={self.folder}/data", f"--user={getpass.getuser()}"]
        self.options += ["--innodb-log-file-size=4M", "--innodb-buffer-pool-size=16M", "--debug-no-sync"]
        self.options += ["--innodb-flush-log-at-trx-commit=0", "--skip-name-resolve"]
        subprocess.run(["mariadb-install-db", *self.options, "--skip-test-db"], check=True, capture_output=True)
        (self.folder / "user.sql").write_text(
            f"GRANT ALL ON *.* TO lddr@'127.0.0.1' IDENTIFIED BY '{PASSWORD}' WITH GRANT OPTION;\n"
        )

    def start(self):
        places = [f"--port={self.port}", f"--socket={self.folder}/socket", f"--init-file={self.folder}/user.sql"]
        self.launch([MARIADB, *self.options, *places, "--bind-address=127.0.0.1", "--character-set-server=utf8mb4"])


class Client:
    """The test's own way into a database."""

    def __init__(self, url):
        self.url, own = url, sqlalchemy.make_url(url)
        self.kind = own.drivername
        if driver := {"postgresql": "psycopg", "mysql": "pymysql"}.get(self.kind):
            own = own.set(drivername=f"{self.kind}+{driver}", password=PASSWORD)
        # So that the tests' own SQL can quote names in one way.
        settings = {"init_command": "SET sql_mode = CONCAT(@@sql_mode, ',ANSI_QUOTES')"} if self.kind == "mysql" else {}
        self.engine = sqlalchemy.create_engine(own, poolclass=sqlalchemy.NullPool, connect_args=settings)

    def at(self, table):
        return f"{self.url}?table={table}"

    def add(self, table, rows):
        """Append a DataFrame's columns. Only PostgreSQL has a type for instants, so the others get their text."""
        zoned = rows.select_dtypes("datetimetz") if self.kind != "postgresql" else ()
        rows = rows.assign(**{name: rows[name].map(lambda time: time.isoformat()) for name in zoned})
        with self.engine.begin() as connection:
            rows.to_sql(table, connection, index=False, if_exists="append")

    def run(self, statement):
        with self.engine.begin() as connection:
            result = connection.execute(sqlalchemy.text(statement))
            return [row._asdict() for row in result] if result.returns_rows else None

    def rows(self, table):
        if not sqlalchemy.inspect(self.engine).has_table(table):
            return []
        return self.run(f'SELECT * FROM "{table}" ORDER BY 1')
