"""The package's shape: which way imports go, what loads when, and what an install holds."""

import ast
import re
import socket
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import lddr
from lddr.checkpoint.revision import ABOVE_ENGINES

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))

# Each imports only from those before it.
LAYERS = (
    *(
        "errors",
        "arrays",
        "arguments",
        "compiled",
        "references",
        "records",
        "tuning",
        "vectors",
        "linalg",
        "model",
        "systems",
    ),
    *("signals", "dynamics", "diagnosis", "estimation", "methods", "io", "checkpoint"),
    *("wording", "report", "totals", "api", "tools", "live", "cli"),
)
HEAVY = {"numpy", "pandas", "numba", "scipy", "pydantic", "casadi"}
OPTIONAL = (
    "asyncua",
    "chemicals",
    "cryptography",
    "dask",
    "distributed",
    "openpyxl",
    "paho",
    "psycopg",
    "pyarrow",
    "python_calamine",
    "sqlalchemy",
)


def sources():
    """Each module's syntax tree, by its dotted name."""
    trees = {}
    for package, folder in PROJECT["tool"]["setuptools"]["package-dir"].items():
        for path in (ROOT / folder).rglob("*.py"):
            name = ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts])
            trees[name] = ast.parse(path.read_text(encoding="utf-8"))
    return trees


def imports(node, for_types=False):
    """(dotted name, whether only a type checker sees it) for every import, those inside functions too."""
    match node:
        case ast.Import():
            yield from ((alias.name, for_types) for alias in node.names)
        case ast.ImportFrom():
            yield from ((f"{'.' * node.level}{node.module}.{alias.name}", for_types) for alias in node.names)
        case ast.Call(func=ast.Name("import_extra"), args=[ast.Constant(name), *_]):
            yield name, for_types
        case ast.If(test=ast.Name("TYPE_CHECKING")):
            for_types = True
    for child in ast.iter_child_nodes(node):
        yield from imports(child, for_types)


SOURCES = sources()
IMPORTS = [(module, *found) for module, tree in SOURCES.items() for found in imports(tree)]


def layer(name):
    return name.split(".")[1]


def distribution(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def python(code, *arguments, folder=None):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)


def loaded_by(code):
    """The top-level modules that a fresh process holds after running `code`."""
    done = python(f"import atexit, sys\natexit.register(lambda: print(*sys.modules, file=sys.stderr))\n{code}")
    assert done.returncode == 0, done.stderr
    return {name.partition(".")[0] for name in done.stderr.splitlines()[-1].split()}


def test_every_part_has_a_layer():
    assert {layer(module) for module in SOURCES} == {*LAYERS, "__init__", "__main__"}


def test_imports_go_one_way():
    upwards = {
        (layer(module), name, for_types)
        for module, name, for_types in IMPORTS
        if name.startswith("lddr.")
        and layer(module) in LAYERS
        and layer(name) not in (*LAYERS[: LAYERS.index(layer(module)) + 1], "__version__")
    }
    assert upwards == set()


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those that only a type checker sees, count too."""
    needs = TopologicalSorter()
    for module, name, _ in IMPORTS:
        needs.add(module, name if name in SOURCES else name.rpartition(".")[0])
    needs.prepare()  # its CycleError names the circle


def test_the_revision_leaves_out_only_what_no_engine_imports():
    assert min(map(LAYERS.index, ABOVE_ENGINES)) > LAYERS.index("methods")


def test_the_mixtures_filter_knows_its_diagnosis_only_by_its_corrections():
    faults = "lddr.estimation.gaussian_sum.faults"
    users = {module for module, name, _ in IMPORTS if name.startswith(faults) and not module.startswith(faults)}
    assert users == {"lddr.methods.mixture"}


def test_imports_name_their_layer():
    """A relative import, or one through the public surface, would slip past the order."""
    assert [(module, name) for module, name, _ in IMPORTS if name == "lddr" or name.startswith(".")] == []


def test_numeric_code_sees_no_tables_and_only_the_command_line_knows_of_it():
    for library, lowest in {"pandas": "io", "plotly": "report", "typer": "cli", "rich": "cli"}.items():
        users = {layer(module) for module, name, _ in IMPORTS if name.partition(".")[0] == library}
        users.discard("systems")  # a simulator hands out tables, as a plant's historian does
        assert min(users, key=LAYERS.index) == lowest


@pytest.mark.parametrize("code", ["import lddr", "from lddr.cli.main import main; main(['--help'])"])
def test_starting_loads_nothing_heavy(code):
    loaded = loaded_by(code)
    assert "lddr" in loaded
    assert not loaded & HEAVY


def test_a_linear_model_needs_no_casadi_and_no_plotting():
    loaded = loaded_by(
        "import lddr; run = lddr.simulate('four-tank', rows=50); lddr.reconcile(run.model, run.readings)"
    )
    assert "numba" in loaded
    assert not loaded & {"casadi", "control", "filterpy", "matplotlib", "plotly", "statsmodels"}


def test_the_wheel_gets_every_package():
    folders = {module.rpartition(".")[0] for module in SOURCES}
    assert sorted(PROJECT["tool"]["setuptools"]["packages"]) == sorted(folders)
    assert {f"{folder}.__init__" for folder in folders} <= SOURCES.keys()


def test_what_is_imported_is_declared_and_what_is_required_is_imported():
    extras, owners = PROJECT["project"]["optional-dependencies"], packages_distributions()
    required = set(map(distribution, PROJECT["project"]["dependencies"]))
    optional = {distribution(each) for extra in re.findall(r"\w+", extras["all"][0])[1:] for each in extras[extra]}
    modules = {name.partition(".")[0] for _, name, _ in IMPORTS} - {"lddr", *sys.stdlib_module_names}
    assert {distribution(owners[module][0]) for module in modules - set(OPTIONAL)} == required
    assert {distribution(owners[module][0]) for module in modules & set(OPTIONAL)} <= optional


def test_every_public_name_resolves_and_is_known_to_type_checkers():
    assert [getattr(lddr, name).__name__ for name in lddr.__all__] == lddr.__all__
    declared = {name.rpartition(".")[2] for name, _ in imports(SOURCES["lddr.__init__"]) if name.startswith("lddr.")}
    assert declared == set(lddr.__all__)


@pytest.mark.parametrize(
    ("extra", "arguments"),
    [
        ("excel", "screen book.xlsx"),
        ("excel", "reconcile model.toml data.csv --method snapshot -o out.xlsx"),
        ("parquet", "screen table.parquet"),
        ("parquet", "reconcile model.toml data.csv --method snapshot -o out.parquet"),
        ("mqtt", "stream model.toml --method snapshot --from mqtt://127.0.0.1:{port}/plant/#"),
        ("opcua", "stream model.toml --method snapshot --from opc.tcp://127.0.0.1:{port}"),
        ("fleet", "fleet jobs.toml"),
        ("sql", "screen sqlite:///plant.db?table=readings"),
    ],
)
def test_without_its_extra_a_part_says_what_to_install(tmp_path, extra, arguments):
    run = lddr.simulate("four-tank", rows=5)
    run.save(tmp_path)
    run.readings.to_excel(tmp_path / "book.xlsx")
    run.readings.to_parquet(tmp_path / "table.parquet")
    (tmp_path / "jobs.toml").write_text('[[jobs]]\nmodel = "model.toml"\ndata = "data.csv"\n')
    code = f"import sys; sys.modules |= dict.fromkeys({OPTIONAL}); from lddr.cli.main import main; main()"
    with socket.create_server(("127.0.0.1", 0)) as own:
        done = python(code, *arguments.format(port=own.getsockname()[1]).split(), folder=tmp_path)
    assert done.returncode == 2, done.stderr
    assert f'pip install ".[{extra}]"' in done.stderr
    assert not list(tmp_path.glob("*out*"))
