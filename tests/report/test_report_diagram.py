import re
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from small_plants import plant

from lddr import load_model
from lddr.diagnosis.fault import Fault
from lddr.report.diagram import diagram
from lddr.report.flowsheet import read_flowsheet, split_into_sheets
from lddr.report.marks import Marks
from lddr.report.markup import join


def network(seed):
    """Random pipes between tanks and junctions, with recycles, feeds and shared variables."""
    rng = np.random.default_rng(seed)
    units = int(rng.integers(1, 40))
    terms = {unit: [f"feed{unit}"] for unit in range(units)}
    variables = [f"feed{unit}" for unit in terms] + [f"h{unit}" for unit in terms if unit % 3]
    for pipe in range(int(1.5 * units) if units > 2 else 0):
        ends = rng.choice(units, 3 if pipe % 7 == 0 else 2, replace=False)
        for unit, sign in zip(ends, "-++", strict=False):
            terms[unit].append(f"{sign} f{pipe}")
        variables.append(f"f{pipe}")
    balances = {f"u{u}": f"{f'd(h{u})' if u % 3 else 0} = {' '.join(terms[u])}" for u in terms}
    return plant(dict.fromkeys(variables, ""), balances)


def sheets(model, faults=()):
    markup = join(diagram(model, Marks(faults, model)))
    return [ElementTree.fromstring(svg) for svg in re.findall("<svg viewBox.*?</svg>", markup)]


def outer_boxes(svg):
    for rectangle in svg.findall("g/*/rect"):
        x, y, width, height = (float(rectangle.get(key)) for key in ("x", "y", "width", "height"))
        yield np.array([x, y]), np.array([x + width, y + height])


def test_streams_run_one_way_however_a_junction_is_written():
    balances = {"mixer": "mixed = feed + back", "tank": "back - mixed + out = -2 * d(h)", "draw": "a + b = out"}
    links = read_flowsheet(plant(dict.fromkeys(["feed", "mixed", "back", "out", "a", "b", "h"], ""), balances)).links
    assert links["tank"] == {"mixed": 1, "back": -1, "out": -1, "h": 0}
    assert links["mixer"] == {"feed": 1, "back": 1, "mixed": -1}
    assert links["draw"] == {"out": 1, "a": -1, "b": -1}


def test_what_enters_nonlinearly_is_given_no_direction():
    links = read_flowsheet(load_model("jcstr")).links
    assert links["volume"] == {"F_in": 1, "F_out": -1, "V": 0}
    assert links["tank"] == dict.fromkeys(["T", "F_in", "T_in", "V", "Tj"], 0)


@pytest.mark.parametrize("case", [*range(12), "four-tank", "cstr", "jcstr", "separator"])
def test_everything_is_drawn_and_no_box_or_line_covers_another_box(case):
    model = load_model(case) if isinstance(case, str) else network(case)
    drawn = sheets(model)
    assert {text.text for svg in drawn for text in svg.iter("text")} >= {
        *model.names,
        *(b.name for b in model.balances),
    }
    for svg in drawn:
        boxes, size = list(outer_boxes(svg)), np.array(svg.get("viewBox").split()[2:], dtype=float)
        assert all((low >= -1).all() and (high <= size - 4).all() for low, high in boxes)
        assert not any((a[0] < b[1]).all() and (b[0] < a[1]).all() for a, b in combinations(boxes, 2))
        steps = " ".join(path.get("d") for path in svg.findall("path")).replace("M", " ").replace("C", " ")
        points = np.array(steps.split(), dtype=float).reshape(-1, 2)
        assert not any(((points > low + 2) & (points < high - 2)).all(axis=1).any() for low, high in boxes)


def test_sheets_hold_each_unit_once_and_start_around_the_suspect():
    flowsheet = read_flowsheet(
        plant({f"f{i}": "" for i in range(51)}, {f"u{i}": f"f{i} = f{i + 1}" for i in range(50)})
    )
    parts = split_into_sheets(flowsheet, ["u30"])
    assert sorted(unit for part in parts for unit in part) == sorted(flowsheet.links)
    assert {"u28", "u29", "u30", "u31", "u32"} <= set(parts[0])


def test_a_large_header_is_bundled_but_its_suspect_is_not():
    model = plant({f"f{i}": "" for i in range(200)}, {"header": "f0 = " + " + ".join(f"f{i}" for i in range(1, 200))})
    (svg,) = sheets(model, [Fault("bias", "f150", 0, 1)])
    texts = {text.text for text in svg.iter("text")}
    assert {"f0", "f150", "Bias", "190 more"} <= texts
    assert len(texts) < 15


def steam_site(factor=""):
    """Boilers, three headers with let-downs and users, and a deaerator that closes the loop."""
    users = {header: [f"{header}{i}" for i in range(4)] for header in ("hp", "mp", "lp")}
    balances = {f"boiler{i}": f"w{i} = s{i}{factor}" for i in range(3)} | {
        "hp": f"(s0 + s1 + s2){factor} = (tg + ld1 + {' + '.join(users['hp'])}){factor}",
        "mp": f"ld1{factor} + spray = ld2 + {' + '.join(users['mp'])}",
        "lp": f"tg{factor} + ld2 = das + {' + '.join(users['lp'])}",
        "feed": "bfw = w0 + w1 + w2 + spray",
        "deaerator": "d(level) = makeup + das - bfw",
        "mp_heat": "ld1 * (t - 250) = spray * (250 - t_water)",
    }
    flows = {name for text in balances.values() for name in re.findall(r"[a-z_]+\d?", text)} - {"d", "sqrt"}
    others = dict.fromkeys(["p", "t", "t_water", "level"], "")
    return plant(dict.fromkeys(sorted(flows), 'unit = "t/h"') | others, balances)


@pytest.mark.parametrize("factor", ["", " * sqrt((p + 1) / (t + 273))"], ids=["plain", "compensated by hand"])
def test_a_header_is_a_bar_with_its_inlets_on_one_side_and_its_outlets_on_the_other(factor):
    mass, heat = sheets(steam_site(factor))
    assert [unit.find("text").text for unit in heat.findall("g/g") if "unit" in unit.get("class")] == ["mp_heat"]
    assert {path.get("class") for path in mass.findall("path")} == {"flow"}
    numbers = [np.array(re.findall(r"-?\d+", path.get("d")), dtype=float) for path in mass.findall("path")]
    starts, ends = np.array([each[:2] for each in numbers]), np.array([each[-2:] for each in numbers])
    boxes = {unit.findtext("text"): unit.find("rect") for unit in mass.findall("g/g")}
    for header, counts in {"hp": (3, 6), "mp": (2, 5), "lp": (2, 5), "feed": (1, 4)}.items():
        x, y, width, height = (float(boxes[header].get(key)) for key in ("x", "y", "width", "height"))
        for points, side, count in zip((ends, starts), (x, x + width), counts, strict=True):
            ports = np.sort(
                points[(abs(points[:, 0] - side) <= 1) & (y < points[:, 1]) & (points[:, 1] < y + height), 1]
            )
            assert len(ports) == count and (np.diff(ports) >= 10).all()
    assert (ends[:, 0] < starts[:, 0]).sum() == 2  # one stream runs back, in two halves


def test_a_routed_line_is_dashed_and_tells_its_condition():
    variables = dict.fromkeys(["feed", "out"], 'unit = "t/h"') | {"a": "", "b": "", "side": "sigma = 0"}
    balances = {"A": "d(a) = feed * on(side == 1) - out", "B": "d(b) = feed * (1 - on(side == 1))"}
    (svg,) = sheets(plant(variables, balances))
    lines = {(path.get("class"), path.findtext("title")) for path in svg.findall("path")}
    assert lines == {("flow routed", "on(side == 1)"), ("flow routed", "1 - on(side == 1)"), ("flow", None)}
