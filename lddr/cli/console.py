"""Progress and messages. User text is never read as markup."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def tell(message: str) -> None:
    """Say something on standard error, in one write: a stream has several threads with things to say."""
    sys.stderr.write(f"{message}\n")
    sys.stderr.flush()


def show(lines: list[str], *outputs: str | None, wrap: bool = False) -> None:
    """Print findings: on standard error if one of the `outputs` takes standard output."""
    file = sys.stderr if "-" in outputs else sys.stdout
    if wrap and file.isatty():
        width = shutil.get_terminal_size().columns - 1
        lines = [textwrap.fill(line, width, subsequent_indent="     ") for line in lines]
    print(*lines, sep="\n", file=file)


def show_written(*outputs: str | None) -> None:
    if files := [path for path in outputs if path and path != "-"]:
        show([f"Wrote {', '.join(files)}."], *outputs)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal. Yields a function that takes how much of `total` is done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda done: bar.update(task, completed=done)
