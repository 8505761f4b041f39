"""Every command, public name, method and option is in the manual, and the manual names no others."""

import dataclasses
import pkgutil
import re

import pytest
from manual_pages import PAGES, ROOT, prose

import lddr
from lddr.cli import commands
from lddr.methods.registry import METHODS, option_names

COMMANDS = {module.name for module in pkgutil.iter_modules(commands.__path__)}
PYTHON = prose(ROOT / "docs/reference/python.md")


def test_the_table_of_commands_is_whole():
    assert set(re.findall(r"(?m)^\| `lddr (\w+)", prose(ROOT / "docs/reference/commands.md"))) == COMMANDS


@pytest.mark.parametrize("command", sorted(COMMANDS))
def test_every_flag_is_in_the_manual(command, cli):
    manual = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", "".join(page.read_text("utf-8") for page in PAGES)))
    flags = [spellings.split(", ") for spellings in re.findall(r"(?m)^  ((?:-\w, )?--[\w-]+)", cli(command, "-h")[1])]
    assert flags
    assert not [spellings for spellings in flags if manual.isdisjoint(spellings)]


def test_the_python_page_has_every_public_name():
    assert set(re.findall(r"`lddr\.([A-Za-z]\w+)", PYTHON)) - {"api"} == set(lddr.__all__)


@pytest.mark.parametrize("name", ["Fault", "Reconciler", "Result", "Step"])
def test_the_python_page_has_every_member(name):
    kind = getattr(lddr, name)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = {member for member in (*(field.name for field in fields), *vars(kind)) if not member.startswith("_")}
    section = PYTHON.split(f"# `{name}`\n")[1].split("\n#")[0]
    assert not members - set(re.findall(r"`(\w+)", section))


def test_the_table_of_methods_has_every_method_with_its_options():
    rows = re.findall(r"(?m)^\| \[`([\w-]+)`.*\|(.*)\|$", prose(ROOT / "docs/methods/index.md"))
    options = {name: set(option_names(name)) for name in METHODS}
    assert {name: set(re.findall(r"`(\w+)`", cell)) for name, cell in rows} == options
