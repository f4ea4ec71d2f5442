import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchdnf.readers import codes, formats, tables
from torchdnf.readers.dataset import Dataset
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


def frame():
    return pd.read_csv(io.StringIO(CLEAN))


def workbook():
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="notes", index=False)
        frame().to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return file.getvalue()


FORMS = {
    **{packer.__name__: packer.compress(CLEAN.encode()) for packer in (gzip, bz2, lzma)},
    "zip": zipped(table=CLEAN, __MACOSX="x"),
    "xlsx": workbook(),
    "parquet": frame().to_parquet(),
    "parquet with an index": frame().set_index("name").to_parquet(),
    "commented header": "# " + CLEAN,
    "commented blanks": "# by hand, in spring\n# " + CLEAN.replace(",", " \t"),
    "a comment within": CLEAN.replace("Ana", "# the second day, in rain\nAna"),
    "summaries": CLEAN + ",,,\nMean,2.1,312.8,\nSt. dev.,2,591,\n",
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


def test_a_first_sample_with_no_values_keeps_its_row(read):
    assert read("s,a,b\nx,NA,NA\ny,1.5,2\nz,3,4\n").text == {"s": list("xyz")}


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


COLUMNS = np.random.default_rng(0).uniform(1, 9, (12, 3)).round(2)


def lines(form, top="", extra=range(12)):
    return top + "".join(
        form.format(*row, n=n) + "\n" for row, n in zip(COLUMNS, extra, strict=True)
    )


NUMBERED, KINDS = ["column 1", "column 2", "column 3"], ["p", "q", "r"] * 4
KINDS_OF_TABLE = {
    "SOM_PAK": (lines("{} {}\t{} {n}", "3 hexa 4 3 bubble\n", [1, 2] * 6), NUMBERED, "column 4"),
    "Toolbox": (lines("{} {} {} {n} tree", "3\n#n a b c\n", KINDS), list("abc"), "column 4"),
    "ESOM": (lines("{n}\t{} {} 7{n} {}", "%12\n%5\n%9 1 1 0 1\n%K a b z c\n"), list("abc"), None),
    "a comment": (lines("{} {} {}", "# four words of note\n"), NUMBERED, None),
    "wavelengths": (lines("{},{},{},3", "1.5,2.5,3.5,4.5\n"), ["1.5", "2.5", "3.5"], None),
    "a blank corner": (lines("g{n},{},{},{}", ",0,5,60\n"), ["0", "5", "60"], None),
    "two headers": (lines("{},{},{}", "A,,B\nx,y,x\n"), ["A x", "A y", "B x"], None),
    "names and units": (lines("{},{},{}", "t,a,b\ns,m,g\n"), ["t s", "a m", "b g"], None),
    "Max, the last": (
        lines("{n},{},{},{}", "who,a,b,c\n", [*"ABCDEFGHIJK", "Max"]),
        list("abc"),
        None,
    ),
    "lines in a cell": (lines('{},{},{},"{n}\nmore\n"', "a,b,c,note\n"), list("abc"), None),
    "row names": (lines("{n},{},{},{}", ",a,b,c\n", range(90, 6, -7)), list("abc"), None),
    "a numbering": (lines("{n},{},{},{}", "No.,a,b,c\n", [1, 2, 3, 4] * 3), list("abc"), None),
    "a gas": (lines("{},{},{}", "CO,NO,no\n"), ["CO", "NO", "no"], None),
    "dates": (lines("{},{},{},{n},3/4/21", "a,b,c,k,on\n", KINDS), list("abc"), "k"),
}


@pytest.mark.parametrize("kind", KINDS_OF_TABLE)
def test_each_kind_of_table_gives_its_measurements(read, kind):
    text, features, label = KINDS_OF_TABLE[kind]
    data = read(text)
    assert (data.features, data.label) == (features, label)
    np.testing.assert_equal(data.values, COLUMNS)


def test_booleans_are_numbers_and_errors_are_missing(read):
    data = read("a,b,c\nTrue,#DIV/0!,1.5\nFALSE,2,n.d.\n,3,2.5\ntrue,4,3\n")
    nan = np.nan
    np.testing.assert_equal(data.values, [[1, nan, 1.5], [0, 2, nan], [nan, 3, 2.5], [1, 4, 3]])
    assert np.isnan(read("2\n1.5 x\n2 3\n4 5\n").values).tolist()[0] == [False, True]


@pytest.mark.parametrize("word", ["3.5.1", "inf", "<0.1"])
def test_a_column_that_is_partly_text_is_left_out_and_named(read, word):
    data = read(text := CLEAN.replace("3.5,", word + ","))
    assert data.features == ["länge"] and data.unused["mass"] == "partly text"
    assert any(f"row 3, column 'mass': '{word}'" in note for note in data.notes)
    with pytest.raises(ValueError, match="row 3, column 'mass'"):
        read(text, columns=["mass"])


def test_what_lies_far_below_the_first_rows_is_read_as_it_is_there(read):
    rows = [f"{n:05},{n / 8},{n % 7},{n % 3}.5" for n in range(1, 900)]
    rows[500], rows[600] = "00501,NA,1,oops", '00601,"1,200.5",2,1'
    rows[700:700] = ["", "# a pause", "id,a,b,c"]
    data = read("id,a,b,c\n" + "\n".join(rows) + "\nTotal,1,2,3\n")
    assert data.features == ["a", "b"] and data.text["id"] == [f"{n:05}" for n in range(1, 900)]
    np.testing.assert_equal(data.values[[499, 500, 600, -1], 0], [62.5, np.nan, 1200.5, 899 / 8])
    found = " ".join(data.notes)
    assert all(
        part in found for part in ("row 502, column 'c'", "Row 703 ", "Row 704 ", "Row 904 ")
    )


def test_text_becomes_features_with_the_values_that_are_given(read):
    data = read(CLEAN.replace("7.5,b", "7.5,NA"), one_hot=["kind"])
    assert data.features[2:] == ["kind=a", "kind=b"] and data.categories == {"kind": ["a", "b"]}
    np.testing.assert_equal(data.values[:, 2:], [[1, 0], [0, 1], [1, 0], [np.nan] * 2])
    again = read(CLEAN, one_hot={"kind": ["z", "b"]})
    assert again.values[:2, 2:].tolist() == [[0, 0], [0, 1]] and "such as a" in again.notes[-1]


def test_the_names_that_older_maps_hold_find_their_columns(read):
    assert read("# a,b\n1.5,2\n3,4\n", columns=["b", "# a"]).values[0].tolist() == [2, 1.5]
    text = KINDS_OF_TABLE["wavelengths"][0]
    np.testing.assert_equal(read(text, columns=NUMBERED).values, COLUMNS)


@pytest.mark.parametrize("form", ["gzip", "bz2", "lzma", "zip", "xlsx", "parquet"])
def test_a_packed_table_that_is_cut_off_is_named(read, form):
    with pytest.raises(ValueError, match="t.csv.*damaged"):
        read(FORMS[form][:-20])


def test_a_packed_table_is_refused_if_it_is_too_large_or_not_one(read, monkeypatch):
    with pytest.raises(ValueError, match="holds 2 files"):
        read(zipped(a=CLEAN, b=CLEAN))
    monkeypatch.setattr(formats, "MOST_BYTES", 2000)
    for packed in (gzip.compress(99 * CLEAN.encode()), zipped(a=99 * CLEAN)):
        with pytest.raises(ValueError, match="over the limit"):
            read(packed)


def sheet(rows, title="data"):
    book = openpyxl.Workbook()
    book.active.title = title
    for row in rows:
        book.active.append(row)
    book.create_sheet("small").append(["u", "v"])
    for row in ([1.5, 2.5], [3.5, 0.5], [0.5, 1.5]):
        book["small"].append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("short", [range(30), [50], [1000]], ids=str)
def test_short_rows_are_samples_wherever_they_lie(short, read):
    x = np.random.default_rng(0).random((1100, 8)).round(3)
    x[list(short), 3:] = np.nan
    rows = [list("abcdefgh"), *(row[~np.isnan(row)].tolist() for row in x)]
    data = read("\n".join(",".join(map(str, row)) for row in rows))
    np.testing.assert_equal(data.values, x)
    assert f"end early, {len(short)} from row {short[0] + 2} on" in data.notes[0]
    np.testing.assert_equal(read(sheet(rows)).values, x)


def test_remarks_in_a_sheet_are_left_out_and_counted(read):
    rows = [["A survey"], ["a", "b"], [1.5, 2.5], [3.5, 0.5, None, "checked"], ["Second day"]]
    rows += [
        [0.5, 4.5],
        *[[2.5, 1.5]] * 40,
        *([f"Note {number}, on the data"] for number in range(12)),
    ]
    data = read(sheet(rows))
    assert data.values.tolist() == [[1.5, 2.5], [3.5, 0.5], [0.5, 4.5], *[[2.5, 1.5]] * 40]
    assert "In all, 14 rows are left out." in data.notes
    assert read(sheet(rows), sheet="Small").features == read(sheet(rows), sheet="2").features
    assert read(sheet(rows), sheet="2").features == ["u", "v"]
    with pytest.raises(ValueError, match="no sheet 'other', only 'data', 'small'"):
        read(sheet(rows), sheet="other")
    with pytest.raises(ValueError, match="not a workbook"):
        read(CLEAN, sheet="data")


def test_codes_for_missing_values_spare_a_numbered_class(read):
    text = "a;b;class\n1,5;0;0\n-99,0;2,5;1\nbdl;3,5;0\n2,5;1,5;1\n4,5;0,5;bdl\n"
    data = read(text, missing=["-99", "0", "bdl"])
    np.testing.assert_equal(data.values.T[0], [1.5, np.nan, np.nan, 2.5, 4.5])
    assert np.isnan(data.values[0, 1]) and data.text["class"] == ["0", "1", "0", "1", ""]


def test_a_code_is_suspected_where_plain_data_is_not():
    random = np.random.default_rng(0)
    kinds = random.normal, random.lognormal, random.poisson, random.uniform
    x = np.stack([*(kind(size=500).round(1) for kind in kinds), random.random(500) < 0.02], 1)
    assert codes.suspected(Dataset(x)) == []
    x[::50, 1], x[::70, 3] = -9999, 999
    assert [note.split()[-1] for note in codes.suspected(Dataset(x))] == [
        "--missing=-9999.",
        "--missing=999.",
    ]


@pytest.mark.parametrize("mark", [" ", "\t", ","])
@pytest.mark.parametrize("sign", ["# ", "#", "% "])
def test_a_comment_heads_a_table_with_a_text_column(mark, sign, read):
    data = read("# A survey\n" + sign + CLEAN.replace(",", mark))
    assert data.values.tolist() == VALUES and data.features == ["länge", "mass"]
    assert [name.lstrip("#") for name in data.text] == ["name", "kind"]


def test_part_of_a_name_is_noted_and_bytes_are_left_out(read):
    data = read(CLEAN.replace("mass", "body mass"), columns=["mass"])
    assert "No column is named 'mass', so 'body mass' is taken." in data.notes
    data = read(frame().assign(shape=[b"\xff\xd8" + bytes([k]) for k in range(4)]).to_parquet())
    assert data.values.tolist() == VALUES and data.unused["shape"] == "binary"


def test_names_keep_their_zeros_where_a_long_file_has_only_digits(read):
    names = [f"s{row}" if row < 300 else f"{row:07}" for row in range(300_000)]
    data = read("id,a,b\n" + "".join(f"{name},{k % 7}.5,{k % 3}\n" for k, name in enumerate(names)))
    assert data.text["id"] == names


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize(
    "levels",
    [
        [["net"], ["nose"], ["x", "y", "likelihood"]],
        [["net"], ["nose", "ear", "tail"], ["x", "y", "likelihood"]],
        [["net"], ["Mouse A", "Mouse B"], ["nose", "ear"], ["x", "y"]],
    ],
)
def test_several_rows_of_names_are_all_joined(levels, is_named, suffix, tmp_path):
    if suffix == ".xlsx" and len(levels[1]) == 1:
        pytest.skip("one merged cell in each row looks like remarks above a header")
    names = ["scorer", "individuals", "bodyparts", "coords"][-len(levels) :]
    columns = pd.MultiIndex.from_product(levels, names=names if is_named else None)
    frame = pd.DataFrame(np.random.default_rng(0).random((30, len(columns))), columns=columns)
    path = tmp_path / f"pose{suffix}"
    frame.to_csv(path) if suffix == ".csv" else frame.to_excel(path)
    table = read_table(path, TableOptions())
    assert table.features == [" ".join(column) for column in columns]
    np.testing.assert_allclose(table.values, frame.to_numpy())
    assert not any("not a sample" in note for note in table.notes)
