"""A table or a query in an SQL database, named by a URL. The URL never holds a password, so it is safe to print."""

import math
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote

from lddr.errors import DataError, OptionError, import_extra, listing, nearest
from lddr.io import drivers
from lddr.io.passwords import secret

if TYPE_CHECKING:
    from sqlalchemy import Connection, FromClause

PASSWORD = "LDDR_SQL_PASSWORD"
LIVE_SECONDS, WHOLE_TABLE_SECONDS = 60.0, 3600.0  # for a statement, unless the URL has a time_limit
_LOCK_SHARE = 1 / 6  # of that, for the wait for a lock

Answer = TypeVar("Answer")

_URL = re.compile(r"(sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|\w+\+\w+)://", re.IGNORECASE)
_PASSWORD_OUTSIDE_QUERY = re.compile(r"[?&;]\s*(\w*password|passwd|pwd)\s*=", re.IGNORECASE)
_TOO_SLOW = re.compile(r"(lock|statement).*time(out| out|\b)|is locked|^interrupted|^no answer", re.IGNORECASE)


def is_database(place: object) -> bool:
    return isinstance(place, str) and bool(_URL.match(place))


def database_file(url: str) -> str | None:
    """The file behind an SQLite URL."""
    match = re.match(r"sqlite(?:\+\w+)?:///([^?]+)", url, re.IGNORECASE)
    return match[1] if match else None


def reason_of(error: Exception) -> str:
    """The database's own words, without the statement and its values."""
    cause = getattr(error, "orig", None) or error
    match cause.args:
        case (int(), str(words)):  # from MySQL
            cause = words
    reason = str(cause).strip().partition("\n")[0].rstrip(".")
    return f"{reason}; time_limit=SECONDS in the URL allows longer" if _TOO_SLOW.search(reason) else reason


class Database:
    """Making one checks the URL, and touches nothing."""

    def __init__(self, url: str, query: str | None = None, writes: bool = False, live: bool = False) -> None:
        self.sql = import_extra("sqlalchemy", "sql", "A database")
        self.writes = writes
        try:
            parsed = self.sql.make_url(url)
        except (self.sql.exc.ArgumentError, ValueError):
            # Not repeated, since it may hold a password.
            raise OptionError("Write a database's URL as postgresql://USER@HOST/DATABASE?table=NAME.") from None
        own = {key: parsed.query.get(key) for key in ("table", "query", "time_limit")}
        parsed = parsed.difference_update_query(own)
        shown = parsed.render_as_string()
        if parsed.password is not None or _PASSWORD_OUTSIDE_QUERY.search(unquote(shown)):
            raise OptionError(
                "A password in a database's URL would show in the list of processes. "
                f"Write USER@HOST, and give the password in {PASSWORD}."
            )
        self.seconds = _seconds(own.pop("time_limit") or (LIVE_SECONDS if live else WHOLE_TABLE_SECONDS), shown)
        self.table, self.query = own["table"], query or own["query"]
        given = [part for part in (*own.values(), query) if part]
        if len(given) != 1 or not isinstance(given[0], str) or (writes and not self.table):
            either = "" if writes else ", or give --query"
            raise OptionError(f"{shown}: name one table by ending the URL in ?table=NAME{either}.")
        self.name = f"{shown}{'&' if parsed.query else '?'}table={self.table}" if self.table else shown
        backend = parsed.get_backend_name().lower()
        self.backend = "postgresql" if backend == "postgres" else backend
        driver = parsed.drivername.lower()
        self._url = parsed.set(drivername=driver if "+" in driver else drivers.default_driver(self.backend))
        self._engine: Any = None

    @property
    def schema_and_table(self) -> tuple[str | None, str]:
        schema, _, table = self.table.rpartition(".")
        return schema or None, table

    @contextmanager
    def connect(self) -> Iterator["Connection"]:
        """Raises SQLAlchemy's errors. Nothing is committed unless the caller does so."""
        engine = self._engine = self._engine or self._new_engine()
        with engine.connect() as connection:
            if self.backend == "postgresql" and not self.writes:
                connection.execution_options(postgresql_readonly=True)
            elif self.backend in drivers.MYSQL and not self.writes:
                connection.exec_driver_sql("SET SESSION TRANSACTION READ ONLY")
            elif self.backend == "sqlite" and not self.writes:
                connection.exec_driver_sql("PRAGMA query_only = ON")
            drivers.limit_time(connection, self.seconds, _LOCK_SHARE * self.seconds)
            yield connection

    def call(self, work: Callable[["Connection"], Answer]) -> Answer:
        """Do `work` within the time limit, whatever the driver, and even if the server has frozen.

        No call into a driver can be broken off, so one that takes too long is left behind in its thread. It may still
        commit, but `work` must change nothing else.
        """
        answer: Future[Answer] = Future()

        def run() -> None:
            try:
                with self.connect() as connection:
                    result = work(connection)
                answer.set_result(result)
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        seconds = (1 + _LOCK_SHARE) * self.seconds + drivers.CONNECT_SECONDS  # the server's own limits come first
        if not wait([answer], seconds).done:
            self._engine = None  # or such calls would use up its pool
            raise self.sql.exc.TimeoutError(f"no answer in {seconds:.3g} s")
        return answer.result()

    @contextmanager
    def refusing_errors(self) -> Iterator[None]:
        try:
            yield
        except self.sql.exc.SQLAlchemyError as error:
            reason = reason_of(error)
            remedy = f"Give it in {PASSWORD}." if "password" in reason else "Check the URL, and the user's rights."
            if self.query and getattr(error, "statement", None):
                remedy = "Check the query."
            if _TOO_SLOW.search(reason):
                remedy = "Check what else is using the database."
            raise DataError(f"{self.name}: {reason}. {remedy}") from None

    def rows_from(self, connection: "Connection") -> "FromClause | Any":
        """What a SELECT reads from. A table's name is quoted; a query is the user's own SQL."""
        if self.query:
            query = self.query.strip().rstrip(";").replace(":", r"\:")
            return self.sql.text(f"{drivers.as_subquery(query, self.backend)} readings")
        schema, table = self.schema_and_table
        inspector = self.sql.inspect(connection)
        if not inspector.has_table(table, schema):
            known = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
            raise DataError(
                f"{self.name}: no such table.{nearest(table, known)} There are: {listing(known) or 'none'}."
            )
        return self.sql.table(table, schema=schema)

    def close(self) -> None:
        if self._engine:
            self._engine.dispose()

    def _new_engine(self) -> Any:
        url = self._url
        if self.backend == "sqlite":
            if not self.writes and not Path(url.database or "").is_file():  # or SQLite would make an empty one
                raise DataError(f"{self.name}: no such file. Write sqlite:///relative/path or sqlite:////full/path.")
        elif password := secret(PASSWORD):
            url = url.set(password=password)
        try:
            driver = url.get_driver_name()
            patience = drivers.connect_arguments(driver, self.seconds)
            arguments = {key: value for key, value in patience.items() if key not in url.query}
            engine = self.sql.create_engine(url, connect_args=arguments, pool_pre_ping=True, hide_parameters=True)
        except ImportError as error:
            raise OptionError(f"{self.name}: its driver is not installed ({error}). Install it with pip.") from None
        self.sql.event.listen(engine, "connect", lambda connection, _: drivers.adapt_values(driver, connection))
        return engine


def _seconds(given: Any, url: str) -> float:
    try:
        seconds = float(given)
    except (TypeError, ValueError):
        seconds = math.nan
    if not 0 < seconds <= 1e6:  # PostgreSQL counts its milliseconds in 31 bits
        raise OptionError(f"{url}: time_limit is a number of seconds, above 0 and up to a million.")
    return seconds
