"""Poll a table or a query for new rows.

Rows are not always committed in order, and may be updated. So each poll reads the latest rows again, and passes on
those that it has not seen as they are now.
"""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from hashlib import blake2b
from typing import Any, NamedTuple

from lddr.errors import DataError, LddrError, listing, nearest
from lddr.io.database import Database, reason_of
from lddr.io.options import TableOptions
from lddr.io.reading.quality import is_good
from lddr.io.reading.source import HEAD_ROWS, Context
from lddr.io.reading.sql_rows import Fetched
from lddr.io.reading.survey import Survey
from lddr.io.tags import fold_tag
from lddr.live.messages import Message
from lddr.live.rows.intake import Intake
from lddr.live.rows.sensors import Sensors
from lddr.live.rows.stamps import Timeline
from lddr.live.settings import Settings
from lddr.live.sources import Source
from lddr.live.sql.ordering import ByColumn, ByTime, Fields, Ordering
from lddr.live.sql.seen import Seen, as_key, can_be_key, rank
from lddr.live.tally import Skip, Tally
from lddr.live.troubles import Kind

PAGE_CELLS = 20_000  # of new rows, in one fetch
# Of rows that are read again with each poll, because they lie ahead or in an hour that comes twice. A poll reads twice
# as many at most, so it always gets beyond them.
MOST_REMEMBERED_CELLS = 500_000

_SORTS_AS_TEXT = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")


class _Receipt(NamedTuple):
    key: Any
    digest: int


class _Floor(NamedTuple):
    """The receipt of an empty message: all rows before this key have been passed on, and may be forgotten."""

    key: Any


class SqlSource(Source):
    """Its messages are {"time", "tag", "value"}, or a time and a field a tag, whatever the columns are called."""

    def __init__(self, database: Database, sensors: Sensors, settings: Settings, tally: Tally) -> None:
        super().__init__(capacity=2)
        self.database, self.sensors, self.tally = database, sensors, tally
        self.name, self.options, self.every = database.name, settings.reading, settings.poll
        is_time = settings.follow and fold_tag(settings.follow) == fold_tag(self.options.time_column or "")
        self.follow = None if is_time else settings.follow
        self.gap_advice = "Check that the table has those rows."
        if not self.follow:
            self.gap_advice += " If they were added long after later ones, or as the clocks went back, give --follow."
        self._asked = [database.query, self.options.time_column, *([self.follow] if self.follow else [])]
        self._fetched, self._taken = Seen(), Seen()  # by this source's thread, and by the stream
        self._ordering: Ordering
        self._survey: Survey | None = None
        self._used: list[int] = []  # the survey's positions of the columns that matter, the time's first
        self._names: list[str] = []  # of the columns that are fetched: the key's, then those that are used
        self._delivered = self._acknowledged = 0
        self._is_reading = True
        self._thread = tally.thread(self._run)

    @property
    def is_listening(self) -> bool:
        return self.connected and not self._is_reading

    def attach(self, intake: Intake) -> None:
        change_stamps = Timeline("s", TableOptions(timezone=self.options.timezone))
        self._ordering = ByColumn(intake, change_stamps) if self.follow else ByTime(intake)

    def start(self) -> None:
        self._thread.start()

    def acknowledge(self, receipts: list[Any]) -> None:
        self._acknowledged += len(receipts)

    def get_state(self, taken: list[Any]) -> dict[str, Any]:
        for receipt in taken:
            if isinstance(receipt, _Floor):
                self._taken.forget_before(receipt.key)
            else:
                self._taken.add(*receipt)
        return self._taken.get_state() | {"asked": self._asked, "is_sound": True}

    def set_state(self, state: dict[str, Any]) -> None:
        if state["asked"] != self._asked:  # another column's keys cannot be compared with these
            return
        self._fetched, self._taken = Seen(state), Seen(state)
        # In an older checkpoint, wild stamps may have taken the floor beyond the stream.
        floor, ordering = self._fetched.floor, self._ordering
        if "is_sound" not in state and floor is not None and ordering.span(floor)[0] > ordering.intake.gatherer.closed:
            self._fetched.floor = self._taken.floor = None

    def _run(self) -> None:
        try:
            with self.database.refusing_errors():  # at the start, an error is most likely a mistake of setting up
                is_behind = self._poll()
            while not self.closing.wait(0 if is_behind else self.every):
                try:
                    is_behind = self._poll()
                except (self.database.sql.exc.SQLAlchemyError, DataError) as error:
                    if not self._survey and isinstance(error, DataError):
                        raise
                    self.connected = is_behind = False
                    description = f"{self.name} cannot be read ({reason_of(error)}). lddr keeps trying."
                    self.tally.troubles.begin(Kind.DATABASE, self.name, description)
        except LddrError as error:
            self.deliver(error)
        finally:
            self.database.close()

    def _poll(self) -> bool:
        """Read from the floor on, page by page, and pass on what is new. Returns whether there may be more."""
        self._is_reading = True
        if not self._survey:
            self._adopt(*self.database.call(self._first_rows))
        start, known, cells, delivered = self._fetched.floor, len(self._fetched), 0, self._delivered
        width, is_full = len(self._names), False
        new: dict[_Receipt, Sequence[Any]] = {}
        while self._survey and not self.closing.is_set():
            limit = known + max(1, known, PAGE_CELLS // width)
            rows = self._page(start, limit)
            keys = [as_key(row[0]) for row in rows]
            new |= self._unseen(keys, rows)
            if is_full := len(rows) == limit:
                # The next page begins a key early, since the database may round the one that it is given.
                known = limit
                if len(distinct := list(dict.fromkeys(keys))) > 1:
                    start, known = distinct[-2], limit - keys.index(distinct[-2])
                cells += width * (limit - known)
            is_last = not is_full or cells > 2 * MOST_REMEMBERED_CELLS
            if is_last or not self._ordering.is_mixed(keys[-1]):
                self._pass_on(new)
                new = {}
            if is_last:
                break
            if self._fetched.floor is not None:
                start = self._fetched.floor if start is None else max(start, self._fetched.floor, key=rank)
        self.connected, self._is_reading = True, False
        self.tally.troubles.end(Kind.DATABASE, self.name)
        return is_full and self._delivered > delivered

    def _page(self, start: Any, limit: int) -> Sequence[Any]:
        sql = self.database.sql
        key, *others = map(sql.column, self._names)
        # SQLAlchemy would send MySQL a duration as a date.
        bound = sql.literal(start, sql.types.TypeEngine()) if isinstance(start, timedelta) else start
        statement = sql.select(key, *others).where(key.is_not(None) if start is None else key >= bound)
        statement = statement.order_by(key).limit(limit)
        rows = self.database.call(lambda db: db.execute(statement.select_from(self.database.rows_from(db))).all())
        self.connected = True
        self.tally.troubles.end(Kind.DATABASE, self.name)
        return rows

    def _unseen(self, keys: Sequence[Any], rows: Sequence[Any]) -> dict[_Receipt, Sequence[Any]]:
        """Equal rows are numbered: a steady reading has the same local time twice when the clocks go back."""
        equal: Counter[int] = Counter()
        unseen = {}
        for key, row in zip(keys, rows, strict=True):
            digest = int.from_bytes(blake2b(repr(tuple(row)).encode(), digest_size=6).digest())
            if digest + equal[digest] not in self._fetched.digests.get(key, ()):
                unseen[_Receipt(key, digest + equal[digest])] = row
            equal[digest] += 1
        return unseen

    def _pass_on(self, new: dict[_Receipt, Sequence[Any]]) -> None:
        ordering, seen, receipts = self._ordering, self._fetched, list(new)
        keys, rows = [receipt.key for receipt in receipts], list(map(self._fields, new.values()))
        if any(map(ordering.is_mixed, set(keys))):  # their hour is told by where the stream is
            while self._acknowledged < self._delivered and not self.closing.wait(0.01):
                pass
        order = ordering.arranged(keys, rows)
        messages = [Message(rows[at], receipt=receipts[at], may_grow=True) for at in order]
        for at in sorted(set(range(len(rows))).difference(order)):
            self._leave_out(rows[at])
            messages.append(Message(b"", receipt=receipts[at]))
        for key, digest in receipts:
            seen.add(key, digest)
        is_crowded = len(seen) * len(self._names) > MOST_REMEMBERED_CELLS
        floor = seen.look_back(ordering.passed(seen.newest_first(), is_crowded), len(self._names))
        if floor != seen.floor:
            seen.forget_before(floor)
            messages.append(Message(b"", receipt=_Floor(floor)))
        if messages:
            self._delivered += len(messages)
            self.deliver(messages)

    def _leave_out(self, fields: Fields) -> None:
        cause = f"{fields['time']} came twice as the clocks went back, and {self.name} does not show which is meant."
        self.tally.skip(Skip.MALFORMED, cause)
        values = [fields["value"]] if "tag" in fields else [fields[key] for key in fields if key != "time"]
        remedy = "Give --follow with a column that rises as rows are added."
        self.tally.troubles.lose(Kind.CLOCK, self.name, f"{cause} {remedy}", len(values) - values.count(None))

    def _first_rows(self, connection: Any) -> tuple[list[str], Sequence[Any]]:
        sql = self.database.sql
        everything = sql.select(sql.text("*")).select_from(self.database.rows_from(connection))
        first = connection.execute(everything.limit(HEAD_ROWS))
        return list(first.keys()), first.all()

    def _adopt(self, names: list[str], rows: Sequence[Sequence[Any]]) -> None:
        """Find what each column is for, by the rules of a file, once there is a row to tell by."""
        context = Context(self.name, self.options, "row")
        key = self._followed(names, rows, context)
        rows = [row for row in rows if not any(map(_is_endless, row))] or rows
        if not rows:
            self.tally.tell_once(f"{self.name} has no rows yet.")
            return
        others = [position for position in range(len(names)) if position != key]
        rows = [[row[position] for position in others] for row in rows]
        survey = Survey(Fetched([names[position] for position in others], rows), context)
        layout, group = survey.layout, survey.layout.groups[0]
        if len(layout.groups) > 1 or len(group.time) != 1:
            raise context.error("a stream needs one column of times. Give --time-column, or make one with --query.")
        if key is None:
            _check_sorts([row[group.time[0]] for row in rows], context)
        if self.sensors.model and not layout.tags:
            self.sensors.require([survey.names[position] for position in group.values], self.name)
        for note in context.notes.values():
            if "--time-format" not in note:  # a stream makes no guess at what a number stands for
                self.tally.tell(f"Warning: {self.name}: {note}")
        self._used = [*group.time, *layout.tags, *group.values, *layout.flags]
        self._names = [names[at] for at in (key, *(others[position] for position in self._used)) if at is not None]
        self._survey = survey

    def _followed(self, names: list[str], rows: Sequence[Sequence[Any]], context: Context) -> int | None:
        """The position of the column that --follow names."""
        if not self.follow:
            return None
        folded = list(map(fold_tag, names))
        if fold_tag(self.follow) not in folded:
            raise context.error(
                f"--follow: there is no column {self.follow!r}.{nearest(self.follow, names)} It has {listing(names)}."
            )
        position = names.index(self.follow) if self.follow in names else folded.index(fold_tag(self.follow))
        _check_sorts([row[position] for row in rows], context)
        return position

    def _fields(self, row: Sequence[Any]) -> Fields:
        survey: Any = self._survey
        cells, layout = dict(zip(self._used, row[-len(self._used) :], strict=True)), survey.layout
        values = {position: cells[position] for position in layout.groups[0].values}
        for flags, positions in layout.flags.items():
            if cells[flags] is not None and not is_good(cells[flags], survey.qualities[flags]):
                flag = f"not good: {survey.names[flags]} is {cells[flags]}"
                values |= {position: {"value": cells[position], "quality": flag} for position in positions}
        time = as_key(cells[self._used[0]])  # in UTC, as for a whole table: the server's offset follows the seasons
        if not layout.tags:
            return {survey.names[position]: value for position, value in values.items()} | {"time": time}
        value = next((value for value in values.values() if value is not None), None)
        return {"time": time, "tag": ".".join(str(cells[position]) for position in layout.tags), "value": value}


def _check_sorts(cells: Sequence[Any], context: Context) -> None:
    for cell in cells:
        if not (_SORTS_AS_TEXT.match(cell) if isinstance(cell, str) else cell is None or can_be_key(cell)):
            raise context.error(
                f"the database cannot sort a time such as {cell!r}. Convert it with --query, or --follow an id."
            )
        if isinstance(cell, str):
            return


def _is_endless(cell: Any) -> bool:
    """PostgreSQL's `infinity` says nothing of how the other times are written."""
    return isinstance(cell, datetime) and cell.year in (datetime.min.year, datetime.max.year)
