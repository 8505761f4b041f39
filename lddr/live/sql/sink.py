"""Write one of a stream's outputs to a table, each row exactly once.

The table `lddr_progress` counts the rows that each stream has written to each table. The count changes in the same
transaction as the rows. A checkpoint holds a count and the rows that follow it, so a restart can tell which are in.
The rows are written by a thread of the sink's own, so a slow database holds up nothing else.
"""

import json
import re
import threading
import time
from collections import Counter
from datetime import UTC, datetime
from importlib import import_module
from typing import Any, NamedTuple

from lddr.api.findings import alternatives_cell
from lddr.errors import CheckpointError, DataError, OptionError, listing
from lddr.io.database import Database, reason_of
from lddr.io.drivers import MYSQL
from lddr.live.sinks import GivesUp, Sink
from lddr.live.spelling import JsonLines
from lddr.live.tally import Tally
from lddr.live.troubles import Kind

PROGRESS = "lddr_progress"
RETRY_SECONDS = 2.0
MOST_WAITING_BYTES = 8_000_000  # beyond which the stream pauses until the database is back
_BATCH_BYTES = 1_000_000  # in one transaction, which must fit the time limit
_LONGEST_NAME = {"postgresql": 63} | dict.fromkeys(MYSQL, 64)  # of a column: in bytes, and in characters
_LACKS_RIGHTS = re.compile(r"denied|privilege|permission", re.IGNORECASE)

# Other outputs than the events hold a time and floats.
_EVENT_TIMES = ("start", "detected", "end")
_EVENT_TYPES = {"id": "BigInteger", "acknowledged": "Boolean"}
_EVENT_TYPES |= dict.fromkeys(("event", "kind", "location", "alternatives", "description"), "Text")


class _Lines(JsonLines):
    name = "sql"


class _Table(NamedTuple):
    """As the database has it."""

    insert: Any
    columns: dict[str, Any]  # by the output's names


class SqlSink(Sink):
    exactly_once = True

    def __init__(self, database: Database, role: str, identity: str, checkpoint: str | None, tally: Tally) -> None:
        super().__init__(_Lines())
        self.database, self.role, self.checkpoint, self.tally = database, role, checkpoint, tally
        self.name = database.name
        self.sql = sql = database.sql
        self.schema, self.table_name = database.schema_and_table
        self.written = 0  # the rows before those pending
        self._saved = 0  # the bytes of the pending lines that the checkpoint holds, and that may go out
        self._columns: list[str] = []
        self._table: _Table | None = None
        self._is_failing = self._is_closing = False
        self._failures = 0
        self._written_at = 0.0
        self._lock = threading.Lock()  # over `pending`, `_saved` and `written`, which change together
        self._wake = threading.Event()
        self._thread = tally.thread(self._run)
        self._key = {"stream": identity, "output": self.table_name}
        keys = (sql.Column(name, sql.String(200), primary_key=True) for name in self._key)
        count = sql.Column("written", sql.BigInteger, nullable=False)
        self._progress = sql.Table(PROGRESS, sql.MetaData(), *keys, count, schema=self.schema)
        self._own = [self._progress.c[name] == value for name, value in self._key.items()]

    @property
    def connected(self) -> bool:
        return not self._is_failing

    def open(self, state: dict[str, Any] | None, owed: bytes, columns: list[str]) -> None:
        state = state if state and state["format"] == self.spelling.name else None
        with self.database.refusing_errors():
            self.written = self.database.call(lambda connection: self._begin(connection, state, owed.count(b"\n")))
        if state and owed:
            self.add(owed, columns)
        self._thread.start()

    def add(self, line: bytes, columns: list[str]) -> None:
        with self._lock:
            self._columns = columns
            self.pending += line

    def save(self) -> tuple[dict[str, Any], bytes]:
        with self._lock:
            state, owed = super().save()
            return state | {"written": self.written}, owed

    def send(self) -> None:
        with self._lock:
            self._saved = len(self.pending)
        if self.connected:
            self._wake.set()

    def is_full(self) -> bool:
        return len(self.pending) > MOST_WAITING_BYTES

    def drain(self, gives_up: GivesUp) -> None:
        failures = self._failures
        self._wake.set()
        while self._has_work() and self._failures == failures and not gives_up(self._written_at):
            time.sleep(0.005)
        if self._has_work() and (count := self.save()[1].count(b"\n")):
            if not self.checkpoint:
                raise DataError(f"{self.name}: {count:,} rows were not written. With --checkpoint they would be kept.")
            self.tally.tell_once(f"{count:,} rows for {self.name} wait in the checkpoint.")

    def close(self) -> None:
        self._is_closing = True
        self._wake.set()
        self.database.close()

    def _begin(self, connection: Any, state: dict[str, Any] | None, owed: int) -> int:
        """Returns the number of rows before those owed."""
        try:
            self._progress.create(connection, checkfirst=True)
            counted = self._locked_count(connection)
            written = state["written"] if state else counted or 0
            if counted is None:
                connection.execute(self._progress.insert(), self._key | {"written": written})
        except self.sql.exc.SQLAlchemyError as error:
            if not _LACKS_RIGHTS.search(reason := reason_of(error)):
                raise
            layout = " ".join(str(self.sql.schema.CreateTable(self._progress).compile(connection)).split())
            raise DataError(
                f"{self.name}: {reason}. lddr counts the rows that it writes in the table {PROGRESS}. "
                f"Grant SELECT, INSERT and UPDATE on that, and if it is not there, make it first: {layout}"
            ) from None
        if counted is None:
            self._check_is_new(connection, written)
        elif counted > written + owed:
            raise self._ahead()
        connection.commit()
        return written

    def _has_work(self) -> bool:
        # The first of the stream's labels shows which type the table's times need.
        is_ready = self._table is not None or self.latest_label() is not None
        return is_ready and bool(self._saved or (self._columns and self._table is None))

    def _run(self) -> None:
        while not self._is_closing:
            self._wake.wait(None if self.connected else RETRY_SECONDS)
            self._wake.clear()
            while self._has_work() and not self._is_closing and self._try():
                pass

    def _try(self) -> bool:
        with self._lock:
            size = self.pending.find(b"\n", _BATCH_BYTES, self._saved) + 1 or self._saved
            lines = self.pending[:size].splitlines()
        try:
            table = self._write([json.loads(line) for line in lines])
        except self.sql.exc.SQLAlchemyError as error:
            description = f"{self.name} cannot be written ({reason_of(error)}). Its rows wait, and lddr keeps trying."
            self.tally.troubles.begin(Kind.DATABASE, self.name, description)
            self._table, self._is_failing, self._failures = None, True, self._failures + 1
            return False
        self.tally.troubles.end(Kind.DATABASE, self.name)
        with self._lock:
            del self.pending[:size]
            self._saved, self.written = self._saved - size, self.written + len(lines)
        self._table, self._is_failing, self._written_at = table, False, time.monotonic()
        return True

    def _write(self, rows: list[dict[str, Any]]) -> _Table:
        with self._lock:
            written, known, saved = self.written, self._table, self.pending.count(b"\n", 0, self._saved)

        def write(connection: Any) -> _Table:
            table = known or self._prepared(connection)
            # A crash, or a connection lost during the commit, leaves rows that are in without our knowing.
            done = (self._locked_count(connection) or 0) - written
            if done > saved:
                raise self._ahead()
            if done < 0:
                self.tally.tell(f"Warning: {self.name} has lost {-done:,} rows. Was it restored from a backup?")
            if cells := [self._cells(row, table) for row in rows[max(done, 0) :]]:
                connection.execute(table.insert, cells)
            count = {"written": written + max(done, len(rows))}
            if not connection.execute(self._progress.update().where(*self._own).values(count)).rowcount:
                connection.execute(self._progress.insert(), self._key | count)
            connection.commit()
            return table

        return self.database.call(write)

    def _locked_count(self, connection: Any) -> int | None:
        """The update waits for a transaction that a killed run left under way, on any kind of database."""
        written = self._progress.c.written
        connection.execute(self._progress.update().where(*self._own).values(written=written))
        return connection.scalar(self.sql.select(written).where(*self._own))

    def _check_is_new(self, connection: Any, written: int) -> None:
        any_row = self.sql.select(1).select_from(self.sql.table(self.table_name, schema=self.schema)).limit(1)
        if self.sql.inspect(connection).has_table(self.table_name, self.schema) and connection.scalar(any_row):
            if self.checkpoint:
                raise CheckpointError(
                    f"{self.name}: it has rows that {self.checkpoint} knows nothing of. Rename it, or name a new table."
                )
            self.tally.tell(f"Warning: {self.name} has rows already. The new ones are added to them.")
        elif written:
            self.tally.tell(f"{self.name} is new. The earlier rows are in the table that was written before.")

    def _ahead(self) -> CheckpointError:
        return CheckpointError(
            f"{self.name}: it has rows from after {self.checkpoint} was saved. Is that an old copy, or does a second "
            "stream run from it? Restore the latest checkpoint, or name a new table."
        )

    def _prepared(self, connection: Any) -> _Table:
        """The table is made if need be. One that the user made may have more columns, and names in another case."""
        sql = self.sql
        self._check_lengths()
        if not sql.inspect(connection).has_table(self.table_name, self.schema):
            label, backend = self.latest_label(), self.database.backend
            made = (sql.Column(name, self._type(name, time_type(sql, backend, label))) for name in self._columns)
            sql.Table(self.table_name, sql.MetaData(), *made, schema=self.schema).create(connection)
        table = sql.Table(self.table_name, sql.MetaData(), schema=self.schema, autoload_with=connection)
        # PostgreSQL and Oracle change the case of a name that was not quoted.
        own = Counter(name.casefold() for name in self._columns)
        folded = {column.name.casefold(): column for column in table.c if own[column.name.casefold()] == 1}
        columns = {name: table.c.get(name, folded.get(name.casefold())) for name in self._columns}
        if absent := [repr(name) for name, column in columns.items() if column is None]:
            raise OptionError(f"{self.name}: it has no column {listing(absent)}. Add them, or name a new table.")
        return _Table(table.insert(), columns)

    def _check_lengths(self) -> None:
        backend = self.database.backend
        for name in self._columns if backend in _LONGEST_NAME else ():
            if len(name if backend in MYSQL else name.encode()) > _LONGEST_NAME[backend]:
                raise OptionError(
                    f"{self.name}: the column {name!r} is longer than the {_LONGEST_NAME[backend]} "
                    f"{'characters' if backend in MYSQL else 'bytes'} that this database allows. Shorten that name."
                )

    def _type(self, name: str, of_times: Any) -> Any:
        if name == "time" or (self.role == "events" and name in _EVENT_TIMES):
            return of_times
        return getattr(self.sql, _EVENT_TYPES.get(name, "Double")) if self.role == "events" else self.sql.Double

    def _cells(self, row: dict[str, Any], table: _Table) -> dict[str, Any]:
        cells = {}
        for name, column in table.columns.items():
            value = row.get(name)
            if isinstance(value, list):
                value = alternatives_cell(value)
            elif isinstance(value, str) and isinstance(column.type, self.sql.DateTime):
                value = self._stamp(datetime.fromisoformat(value), column)
            elif isinstance(value, str):
                value = value.replace("\0", " ").encode(errors="replace").decode()  # which no database takes
            cells[column.key] = value
        return cells

    def _stamp(self, stamp: datetime, column: Any) -> datetime:
        if stamp.microsecond and _has_whole_seconds(column.type, self.database.backend):
            self.tally.tell_once(
                f"Warning: {self.name} keeps {column.name!r} in whole seconds, but the times have fractions. "
                "Give that column a finer type."
            )
        return stamp if column.type.timezone or not stamp.tzinfo else stamp.astimezone(UTC).replace(tzinfo=None)


def time_type(sql: Any, backend: str, label: Any) -> Any:
    """For times like `label`, to the microsecond. SQLAlchemy's own choice is coarser on most servers."""
    if not isinstance(label, datetime):
        return sql.Double()
    has_zone = label.tzinfo is not None
    if backend == "sqlite":  # it has no type for times, and text keeps their offset
        return sql.Text()
    if backend in MYSQL:
        return import_module("sqlalchemy.dialects.mysql").DATETIME(fsp=6)
    if backend == "mssql" and not has_zone:
        return import_module("sqlalchemy.dialects.mssql").DATETIME2()
    return sql.TIMESTAMP() if backend == "oracle" else sql.DateTime(has_zone)


def _has_whole_seconds(kind: Any, backend: str) -> bool:
    if backend in MYSQL:
        return not kind.fsp
    return getattr(kind, "precision", None) == 0 or type(kind).__name__ in ("DATE", "SMALLDATETIME")
