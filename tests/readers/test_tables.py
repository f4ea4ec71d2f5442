import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchdnf.readers import tables
from torchdnf.readers.tables import TableOptions, read_table

CLEAN = "name,länge,mass,kind\nZoë,1.5,1200.25,a\nRené,-0.25,3.5,b\nAna,2.75,40,a\nBo,4.5,7.5,b\n"
VALUES = [[1.5, 1200.25], [-0.25, 3.5], [2.75, 40], [4.5, 7.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "t.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_table(tmp_path / "t.csv", TableOptions(**options))

    return run


FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"$1,200.25"').replace("-0", "\u22120"),
    "hint": "sep=;\n" + EUROPEAN,
    "title": "Survey of 2024, spring\n\n" + CLEAN,
    "padded title": "Survey;;;\n;;;\n" + EUROPEAN,
    "units": CLEAN.replace("kind\n", "kind\n,cm,kg,\n"),
    "no units": CLEAN.replace("kind\n", "kind\n-,-,-,-\n"),
    "blank rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "footer": CLEAN + "Total,8.5,1251.25,\n# exported today\n",
    "repeated header": CLEAN.replace("Ana", "name,länge,mass,kind\nAna"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    data = read(FORMS[form])
    assert data.values.tolist() == VALUES and data.features == ["länge", "mass"]
    assert data.text == {"name": ["Zoë", "René", "Ana", "Bo"], "kind": list("abab")}
    assert data.unused == {"name": "identifier", "kind": "label"}


@given(
    st.lists(
        st.tuples(*[st.floats(-1e6, 1e6)] * 3),
        min_size=3,
        max_size=8,
        unique_by=tuple(lambda r, k=k: r[k] for k in range(3)),
    ),
    st.sampled_from([(",", "."), ("\t", "."), ("\t", ","), (";", ","), (",", ",")]),
    st.booleans(),
)
def test_any_numbers_survive(tmp_path_factory, rows, marks, header):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0])
    writer.writerows(
        [["a", "b", "c"]] * header
        + [[f"{v:.17e}".replace(".", marks[1]) for v in row] for row in rows]
    )
    (path := tmp_path_factory.mktemp("t") / "t.csv").write_text(text.getvalue())
    assert read_table(path, TableOptions()).values.tolist() == [list(row) for row in rows]


def test_blank_cells_are_missing_even_in_the_first_row(read):
    data = read("a,b,c\n,NA,1.5\n2.5,,3\n4,5,?\n6,7,8\n")
    assert np.isnan(data.values).sum(1).tolist() == [2, 1, 1, 0]


def test_roles_and_choices(read):
    text = ",x,site_id,same,y,class\n" + "".join(
        f"{n},{n / 3},{n * 7},1,{n % 4},{n % 2}\n" for n in range(9)
    )
    data = read(text)
    assert data.features == ["x", "y"] and data.label == "class"
    assert data.unused == {
        "column 1": "identifier",
        "site_id": "identifier",
        "same": "constant",
        "class": "label",
    }
    assert read(text, label="Y").features == read(text, ignore=["5"]).features == ["x"]
    assert read(text, columns=["class", "x"]).values[1].tolist() == [1, 1 / 3]


def test_a_date_saved_as_a_number_is_no_feature(read):
    assert read("Date,x\n45361,1.5\n45365,2.5\n45400,0.5\n").unused == {"Date": "date"}


@pytest.mark.parametrize("above", ["", "a,b\n", "A title\na,b\n"])
def test_a_single_sample(read, above):
    assert read(above + "1.5,2\n").values.tolist() == [[1.5, 2]]


def test_years_are_a_header(read):
    assert read("land,2019,2020\nA,1.5,2\nB,3,4.5\nC,9,1\n").features == ["2019", "2020"]


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("a;b\n1,234;5\n2,500;6\n", "row 2, column 'a'.*1234 or 1.234", {"decimal": ","}),
        ("a;b\n1.234;5\n2.500;6\n", "row 2, column 'a'.*--decimal", {"decimal": "."}),
        (
            CLEAN.replace("3.5,", "3.5.1,"),
            "row 3, column 'mass'.*not a finite",
            {"ignore": ["mass"]},
        ),
        (CLEAN.replace("3.5,", "inf,"), "row 3, column 'mass'", {"ignore": ["mass"]}),
        (
            CLEAN.replace("3.5,", '"3,5",'),
            "row 3, column 'mass'.*decimal mark",
            {"ignore": ["mass"]},
        ),
        ("0,1,2\n5,3,9\n4,8,1\n", "row 1 could be a header", {"header": True}),
        ("x\n1,5\n2,25\n3,5\n", "row 2, column 1.*one number or two", {"delimiter": ";"}),
        (CLEAN.replace("Ana", "Lee, Ana"), "row 4, column 5", None),
        (CLEAN.replace("René", '"René'), "row 3.*quote", None),
        ("a,b\nx,y\n", "no column of numbers", None),
        (
            CLEAN.encode().replace(b"Bo", b"B\xff"),
            "line 5: this is not utf-8",
            {"encoding": "latin-1"},
        ),
        ("", "no column of numbers", None),
        (b"PK\x03\x04", "save it as CSV", None),
    ],
)
def test_what_is_ambiguous_or_wrong_is_located(read, text, message, remedy):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert remedy is None or np.isfinite(read(text, **remedy).values).all()


def test_a_table_over_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "big.csv").open("wb") as file:
        file.truncate(tables.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit"):
        read_table(path, TableOptions())
