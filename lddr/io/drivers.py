"""What each kind of database, and its driver, must be told so that it keeps to a time limit and gives plain values."""

import math
import re
import time
from datetime import UTC, datetime
from importlib.util import find_spec
from typing import Any

CONNECT_SECONDS = 10
MYSQL = ("mysql", "mariadb")

_MYSQL_BIT = 16  # the protocol's code for that type of column
_SQLITE_STEPS = 100_000  # of its virtual machine between two looks at the clock: a few milliseconds
_NOT_SYNTAX = re.compile(r"""--[^\n]*|/\*.*?\*/|'[^']*'|"[^"]*"|\[[^]]*]""", re.DOTALL)


def default_driver(backend: str) -> str:
    """For a URL that names none: that of the extra `sql`, unless SQLAlchemy's own choice for MySQL is installed."""
    if backend in MYSQL and not find_spec("MySQLdb"):
        return f"{backend}+pymysql"
    return "postgresql+psycopg" if backend == "postgresql" else backend


def connect_arguments(driver: str, seconds: float) -> dict[str, Any]:
    """Without these, a server that vanishes keeps a connection waiting for hours."""
    if "psycopg" in driver:
        return {"connect_timeout": CONNECT_SECONDS, "keepalives_idle": 30, "tcp_user_timeout": 60_000}
    if driver in ("pymysql", "mysqldb"):
        patience = math.ceil(seconds) + CONNECT_SECONDS
        return {"connect_timeout": CONNECT_SECONDS, "read_timeout": patience, "write_timeout": patience}
    return {}


def limit_time(connection: Any, seconds: float, lock_seconds: float) -> None:
    """Have the server give up, since it can name the cause, and would otherwise go on working for nobody."""
    dialect, run = connection.dialect, connection.exec_driver_sql
    if dialect.name == "postgresql":
        # For this transaction alone, which suits a pooler. A limit that the administrator has set stands.
        limits = {"statement_timeout": seconds, "lock_timeout": lock_seconds}
        settings = (
            f"CASE current_setting('{name}') WHEN '0' THEN set_config('{name}', '{math.ceil(1000 * limit)}', true) END"
            for name, limit in limits.items()
        )
        run(f"SELECT {', '.join(settings)}")
    elif dialect.name in MYSQL:
        wait = math.ceil(lock_seconds)
        limit = f"max_statement_time={seconds}" if dialect.is_mariadb else f"max_execution_time={1000 * seconds:.0f}"
        run(f"SET SESSION lock_wait_timeout={wait}, innodb_lock_wait_timeout={wait}, {limit}")
    elif dialect.name == "mssql":
        run(f"SET LOCK_TIMEOUT {math.ceil(1000 * lock_seconds)}")
    elif dialect.name == "sqlite":
        deadline = time.monotonic() + seconds
        run(f"PRAGMA busy_timeout = {math.ceil(1000 * lock_seconds)}")
        connection.connection.driver_connection.set_progress_handler(lambda: time.monotonic() > deadline, _SQLITE_STEPS)


def adapt_values(driver: str, connection: Any) -> None:
    """Set up a new connection of the driver's own."""
    if driver in ("pymysql", "mysqldb"):  # which give a BIT as bytes
        (connection.decoders if driver == "pymysql" else connection.converter)[_MYSQL_BIT] = int.from_bytes
    elif driver == "psycopg":
        for name, zone in ("timestamp", None), ("timestamptz", UTC):
            connection.adapters.register_loader(name, _with_infinity(connection.adapters, name, zone))


def _with_infinity(adapters: Any, name: str, zone: Any) -> type:
    """psycopg refuses a whole result for one time that Python cannot hold, such as `infinity`."""
    import psycopg.adapt

    plain = adapters.get_loader(adapters.types[name].oid, psycopg.pq.Format.TEXT)

    class Loader(psycopg.adapt.Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self._load = plain(oid, context).load

        def load(self, data: Any) -> datetime:
            try:
                return self._load(data)
            except psycopg.DataError:
                is_early = bytes(data).startswith(b"-") or bytes(data).endswith(b"BC")
                return (datetime.min if is_early else datetime.max).replace(tzinfo=zone)

    return Loader


def as_subquery(query: str, backend: str) -> str:
    """SQL Server refuses a subquery that ends in ORDER BY, unless it has TOP or OFFSET too."""
    outermost = _NOT_SYNTAX.sub(" ", query).upper()
    while (flatter := re.sub(r"\([^()]*\)", " ", outermost)) != outermost:
        outermost = flatter
    is_refused = re.search(r"\bORDER\s+BY\b", outermost) and not re.search(r"\b(TOP|OFFSET)\b", outermost)
    return f"({query}\n{'OFFSET 0 ROWS' if backend == 'mssql' and is_refused else ''})"
