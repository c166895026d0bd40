import gzip
import sys
from pathlib import Path

import numpy as np
import pytest

from pyomo_iop.data import read_columns, read_observations
from pyomo_iop.errors import DataError, IOPWarning, NotInstalledError, OptionError

SHARED = Path(__file__).parents[3] / "shared" / "data"
CLEAN = "u,y\n-1.5,1234.5\n2,3\n"
VALUES = [[-1.5, 1234.5], [2, 3]]


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        pytest.param(gzip.compress(CLEAN.encode()), id="gzip"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace(",", "\t"),
        CLEAN.replace("-", "\u2212"),
        CLEAN + "\nSource: the meter\n",
        "u,y,note\n1.5-,1234.5,a\x00b\n2,3,\n",
        "u;y\n-1,5;1.234,5\n2;3\n",
        "u;y\n-1,5;1\u202f234,5\n2;3\n",
        'u,y\n-1.5,"$1,234.50"\n2,$3\n',
        'note,u,y\n5" pipe,-1.5,1234.5\n6" pipe,2,3\n',
        'u,note,y\n-1.5,   "a,b",1234.5\n2, "c",3\n',
        "sep=:\nu:y\n-1.5:1234.5\n2:3\n",
        "Plot of u and y\n,\n U , Y \n\n-1.5, 1234.5\n,\n# checked\n2,3\n",
        "u,y\n-1.5,1234.5,\n2,3,\n",
        *(CLEAN.replace("y\n", f"y\n{units}\n") for units in ("kg,m", "-,€/MWh", "[a],", "°C")),
        "day;u;y\ndate;bottles/h;bottles\nmon;-1,5;1234,5\ntue;2;3\n",
        "u,y\n-1.5,1234.5\nu,y\n2,3\n",
        "# u y\n -1.5e0   1234.5\n2\t3\n",
        "# u,y\n-1.5,1234.5\n2,3\n",
        '"u" "y"\n"1947" -1.5 1234.5\n"1950" 2 3\n',
        'note,u,y\n"two\nlines",-1.5,1234.5\n#2,2,3\n',
    ],
)
def test_files_as_people_save_them(save, content):
    data = read_observations(save(content), "u", "y")
    assert np.hstack([data.u, data.y]).tolist() == VALUES
    assert data.rows.tolist() == [0, 1] and not data.dropped


@pytest.mark.parametrize(
    ("name", "page"), [("Temp °C", "cp1252"), ("цена", "cp1251"), ("価格", "cp932")]
)
def test_the_wanted_names_reveal_the_code_page(save, name, page):
    assert read_columns(save(f"{name},y\n1,2\n".encode(page)), name)[name].tolist() == [1]


def test_a_stray_byte_does_not_spoil_utf8(save):
    path = save("Temp °C,note\n1,caf".encode() + b"\xe9\n")
    assert read_columns(path, "Temp °C").values.tolist() == [[1]]


def test_labels_in_an_assumed_code_page_warn(save):
    path = save("g,y\nŁódź,1\n".encode("cp1250"))
    with pytest.warns(IOPWarning, match="line 2.*encoding="):
        read_observations(path, None, "y", by="g")
    assert read_observations(path, None, "y", by="g", encoding="cp1250").labels[0] == "Łódź"


def test_gaps_and_labels(save):
    path = save("g,u,y,w\n007,1,2,1\na,NA,2,1\na,1,#N/A,1\na,1,2,\n,1,2,1\nNA,3,4,2\n")
    data = read_observations(path, "u", "y", weights="w", by="g")
    assert data.labels.tolist() == ["007", "NA"] and data.rows.tolist() == [0, 5]
    assert list(data.dropped.values()) == [1, 1, 1, 1]
    assert read_columns(path, ["u", "y"]).isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('u,y\n1,"1,234"\n', "'1,234' in line 2 .* 1234 or 1.234; give decimal="),
        ("u;y\n1;1.234\n", "'1.234' in line 2 .* give decimal="),
        ("u\ty\n1\t1.234\n2\t987\n", "give decimal="),
        ("u;y\n1;1,5\n2;2.5\n", "line 3 .* mixes decimal"),
        ("u,y,y\n1,2,3\n", r"\(column 2\) and 'y' \(column 3\)"),
        ("u,y\n1,2,5\n2,3,5\n", "line 2 .* 3 fields"),
        ("u,y,note\n1,2,\n2,3,5,\n", "line 3 .* 4 fields"),
        ("u,y\n1,2\n3\n", "line 3 .* 1 field "),
        ("g,u,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4 .* totals='drop'"),
        ("g,u,y\na,1,2\nb,3,4\n,4,6\n", "line 4 .* totals row"),
        ('title\n\nn,u,y\n"a\nb",1,2\nc,3,x\n', "'x' in line 6 .* column 'y'"),
        ("u,y\n1,2\nabc,\n", "'abc' in line 3"),
        ("u,y\n1,2\n#DIV/0!,\n", "'#DIV/0!' in line 3"),
        ("u,y\n1,1_000\n", "'1_000'"),
        ("u,y\n1,10²\n", "'10²'"),
        ("u,y\n1,(5)\n", "write a minus sign"),
        ("u,y\nclosed,closed\n1,5\n", "line 2 .* holds units"),
        ("u,y\n1,5\nkg,m\n", "'kg' in line 3"),
        ("u,y\n1,m\n1,5\n", "'m' in line 2"),
        ("u,y\n(1),(2)\n1,5\n", "write a minus sign"),
        ("u,y\n1,5\x006\n", "expected a number.* line 2"),
        ("u,y\n1,5%\n", "percent sign"),
        ("u,y\n1,$5\n2,€5\n", "'€5' in line 3"),
        ("u,y\n1,2024-01-02\n", "convert dates"),
        ("u,y\n1,inf\n", "finite, got 'inf' in line 2"),
        ('u,y,n\n1,2,"a\n3,4,b\n', "line 2 .* never closed"),
        ("u,yy\n1,2\n", "Did you mean 'yy'"),
        ("1,2\n3,4\n", "add a first row"),
        ("u,y\n", "no rows"),
        ("", "is empty"),
        pytest.param(gzip.compress(CLEAN.encode())[:-9], "cut short", id="cut gzip"),
    ],
)
def test_doubts_and_mistakes_are_located(save, content, message):
    with pytest.raises(DataError, match=message):
        read_observations(save(content), "u", "y")


def test_options_and_other_columns_settle_doubts(save):
    def first(content, **options):
        return read_columns(save(content), "y", **options)["y"][0]

    assert first("u;y\n1;1,234\n", decimal=",") == 1.234
    assert first("u;y\n1;1,234\n", decimal=".") == 1234
    assert first("u;y\n0,5;1.234\n") == 1234
    assert first("u,y\n1,1.234\n") == 1.234
    assert first("y\n1,5\n2\n") == 1.5
    with pytest.warns(IOPWarning, match="decimal=','"):
        assert first("u\ty\n1\t1.234\n") == 1.234
    path = save("g,y\na,1\nb,3\nTotal,4\n")
    assert read_observations(path, [], "y", totals="drop").dropped == {"totals": 1}
    assert read_observations(path, [], "y", totals="keep").n == 3


@pytest.mark.parametrize("option", ["decimal", "delimiter", "encoding", "totals", "sheet"])
def test_impossible_options(save, option):
    with pytest.raises(OptionError, match=option):
        read_columns(save(CLEAN), "y", **{option: "nonsense"})


def test_an_exact_name_wins(save):
    path = save('x,X,"Z[1, 2]",w[a,b]\n1,2,3,4\n')
    assert read_columns(path, ["X", "x", "z[1,2]", "w[a,b]"]).values.tolist() == [[2, 1, 3, 4]]
    with pytest.raises(DataError, match="each needs its own"):
        read_columns(save("x,y\n1,2\n"), ["x", "X"])


def test_workbooks(workbook):
    rows = [["Report"], [], [None, "U", "y"], [None, "-1,5", 1234.5], [], [None, 2, 3]]
    path = workbook(notes=[["u"], ["price"]], log=rows)
    assert read_columns(path, ["u", "y"]).values.tolist() == VALUES
    path = workbook(a=rows, b=[["u", "y"], ["0,5", 1.234]])
    with pytest.raises(DataError, match="several sheets .* sheet='a'"):
        read_columns(path, ["u", "y"])
    assert read_columns(path, ["u", "y"], sheet="b").values.tolist() == [[0.5, 1.234]]
    with pytest.raises(DataError, match="'=A2.2' in row 2 .* no stored result"):
        read_columns(workbook(a=[["u", "y"], [1, "=A2*2"]]), "y")


def test_unknown_units_are_told_by_their_lack_of_labels(save):
    data = read_observations(save("g,u,y\n,crates,bottles\na,1,2\n"), "u", "y", by="g")
    assert data.y.tolist() == [[2]] and not data.dropped


def test_cells_merged_down_a_column(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    rows = [["g", "y", "u"], [None, "MW"], ["a", 1, 5], [None, 2], ["b", 3, 6], [], [None, 4]]
    for row in rows:
        book.active.append(row)
    for cells in ("A1:A2", "A3:A4", "C3:C4", "A5:A7", "B5:B6", "C5:C7", "F3:F900", "A20:A30"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "log.xlsx")
    data = read_observations(tmp_path / "log.xlsx", "u", "y", by="g")
    assert np.hstack([data.u, data.y]).tolist() == [[5, 1], [5, 2], [6, 3], [6, 4]]
    assert data.labels.tolist() == list("aabb") and not data.dropped


def test_workbooks_need_openpyxl(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(NotInstalledError, match="pip install openpyxl"):
        read_columns(save(b"PK\x03\x04"), "y")


@pytest.mark.skipif(not SHARED.is_dir(), reason="the real data sets are not beside the checkout")
@pytest.mark.parametrize(
    ("name", "inputs", "decisions", "n", "first"),
    [
        ("thermostat/report_thermostat.csv", "Outdoor Temp (F)", "Cool Set Temp (F)", 9065, 76),
        ("demand/Blanciforti86.txt.gz", "pFood1", "xFood1", 32, 92.5),
        ("electricity/Data_features.xlsx", "Price", "sum_all", 17520, 51.106),
    ],
)
def test_real_files(name, inputs, decisions, n, first):
    if name.endswith("xlsx"):
        pytest.importorskip("openpyxl")
    data = read_observations(SHARED / name, inputs, decisions)
    assert (data.n, data.y[0, 0]) == (n, first)


@pytest.mark.parametrize(
    "content",
    [
        '"u"\t"y"\t"note"\n"1"\t-1.5\t1234.5\t\n"2"\t2\t3\t\n',
        '"u"\t"note"\t"y"\n"1"\t-1.5\t\t1234.5\n"2"\t2\t\t3\n',
        '"u","y"\n"mon",-1.5,1234.5\n"tue",2,3\n',
        '"u";"y";"note"\n"4";-1,5;1234,5;\n"9";2;3;\n',
        '"","u","y"\n"1",-1.5,1234.5\n"2",2,3\n',
        "u y\n1 -1.5 1234.5\n2 2 3\n",
    ],
)
def test_row_names_from_r(save, content):
    assert read_columns(save(content), ["u", "y"]).values.tolist() == VALUES


def test_row_names_in_doubt(save):
    with pytest.raises(DataError, match="row.names=FALSE"):
        read_columns(save('"u" "y" "note"\n"1" 0.5 10 \n"2" 1.5 20 \n'), ["u", "y"])
    with pytest.warns(IOPWarning, match="row name, or .* spare delimiter"):
        assert read_columns(save("u,y,z\n1,5,7,\n2,6,8,\n"), "y")["y"].tolist() == [5, 6]
