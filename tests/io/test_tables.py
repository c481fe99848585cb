import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcdm.io import tables
from torchcdm.io.tables import read_table

STATES = [[0.5, -1.25, 20.0], [3.0, 0.002, 1200.5]]
ROWS = "0.5,-1.25,20\n3,2e-3,1200.5\n"
SPACED = ROWS.replace(",", " ")
EUROPEAN = ROWS.replace(",", ";").replace(".", ",")

SAVED_AS = {
    "bare": ROWS,
    "header": "x,y,z\n" + ROWS,
    "header with digits": "x1,x2,x3\n" + ROWS,
    "title and units": "Starts, run 3\n\nx,y,z\n,m,m/s\n" + ROWS,
    "units that begin with a digit": "x,y,z\n1/s,[1],10^3 m\n" + ROWS,
    "a unit of one": "x,y,z\n1,m,rad/s\n" + ROWS,
    "units with powers": "x,y,z\n1,kg/m³,[mV s^-1]\n" + ROWS,
    "title without a header": "Lorenz starts 2024\n" + SPACED,
    "export details": "Exported,2024-01-05,\nRows,2,\n,,\nx,y,z\n" + ROWS,
    "comments": "# x y z\n0.5 -1.25 20  # first\n% note\n\n3 2e-3 1200.5\n",
    "empty rows": "\n0.5,-1.25,20\n,,\n  \n3,2e-3,1200.5\n,,\n",
    "pandas": ",x,y,z\n0,0.5,-1.25,20\n1,3,2e-3,1200.5\n",
    "pandas, unnamed columns": ",0,1,2\n7,0.5,-1.25,20\n4,3,2e-3,1200.5\n",
    "pandas, saved twice": ",Unnamed: 0,x,y,z\n0,0,0.5,-1.25,20\n1,1,3,2e-3,1200.5\n",
    "pandas, labels": "name,x,y,z\nlow,0.5,-1.25,20\nhigh,3,2e-3,1200.5\n",
    "pandas, tabs": "\tx\ty\tz\n0\t0.5\t-1.25\t20\n1\t3\t2e-3\t1200.5\n",
    "pandas, printed": "     x     y     z\n0  0.5 -1.25    20\n1    3  2e-3 1200.5\n",
    "pandas, printed unnamed": "     0     1     2\n0  0.5 -1.25    20\n1    3  2e-3 1200.5\n",
    "numbered rows": "id,x,y,z\n1,0.5,-1.25,20\n2,3,2e-3,1200.5\n",
    "R": '"x" "y" "z"\n"1" 0.5 -1.25 20\n"2" 3 2e-3 1200.5\n',
    "semicolons": "sep=;\nx;y;z\n" + EUROPEAN,
    "tabs with decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces with decimal commas": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"0,5","-1,25",20\n3,"0,002","1200,5"\n',
    "spaces after commas": ROWS.replace(",", ", "),
    "margins": ",x,y,z,\n,0.5,-1.25,20,\n,3,2e-3,1200.5,\n",
    "Fortran": "  5.0D-01 -1.25D+00  2.0D+01\n  3.0D+00  2.0D-03  1.2005D+03\n",
    "typographic minus": ROWS.replace("-", "−"),
    "old line ends": ROWS.replace("\n", "\r"),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "starts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path).values.tolist()

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_AS)
def test_every_usual_form_gives_the_same_states(read, form):
    assert read(SAVED_AS[form]) == STATES


@pytest.mark.parametrize(
    ("encoding", "header"),
    [(name, "θ;φ;ω") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")]
    + [("cp1252", "été;µ;…"), ("cp1251", "х1;х2;х3"), ("shift_jis", "位置;速度;表")],
)
def test_the_encoding_does_not_matter(read, encoding, header):
    assert read(f"{header}\r\n{EUROPEAN}".encode(encoding)) == STATES
    assert read(EUROPEAN.encode(encoding)) == STATES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "line 2: there are 2 values"),
        ("0,1\n5,1,20\n6,1,20\n", "line 1: there are 2 values"),
        ("x,y,z\n1,,3\n", "line 2: column 2 .* an empty cell"),
        ("x,y,z\noops,2,3\n", "line 2: column 1 .* 'oops'"),
        ("oops,2,3\n4,5,6\n", "line 1: column 1 .* 'oops'"),
        ("#N/A,2,3\n4,5,6\n", "line 1: column 1 .* '#N/A'"),
        ("nan,nan\n4,5\n", "line 1: column 1 .* 'nan'"),
        ("1,2\n3,1e999\n", "line 2: column 2 .* '1e999'"),
        ("1,2\n3,10²\n", "line 2: column 2"),
        ("1,2\nx,y\n3,4\n", "line 2: column 1 .* 'x'"),
        ("x,y\n1,5,2,5\n", "line 1: the header names 2 columns, but line 2 has 4"),
        ("1,200\t3\n", "line 1: '1,200' may mean 1.200 or 1200"),
        ("1,5;2\n1.200;3\n", "line 1: '1,5' has a comma, but '1.200' on line 2 a point"),
        ("0,1,2\n1.0,1.0,20.0\n", "line 1: the first row counts up from 0.*header=False"),
        ("0,1.0,2.0\n1,3.0,4.0\n", "line 1: the first column counts up from 0.*index=False"),
        (",x,y\n-,m,m\n0,1,2\n1,3,4\n", "line 1: .* data or an index"),
        ("time\tx\n0\t\n1\t\n", "line 1: the header names 2 columns, but line 2 has 1"),
        ("name,x\na,1.5\nb,2\nTotal,3.5\n", "line 4: the row 'Total'"),
        ("x =\n\n   1.0e+03 *\n\n  0.0015  1.2005\n", "line 3: .* scales numbers"),
        ("x,y,z\n1,1,abc\n4,5,6\n", "line 2: column 3 .* 'abc'"),
        ("x,y,z\n", "no rows of numbers"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
    ],
)
def test_damage_and_ambiguity_are_reported_with_the_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_typed_whole_numbers_that_happen_to_count_stay_data(read):
    assert read("0,1\n1,0\n") == [[0, 1], [1, 0]]
    assert read("x,y\n0,0.5\n1,0.5\n2,0.5\n") == [[0, 0.5], [1, 0.5], [2, 0.5]]
    assert read("id,iq\n0,0\n") == [[0, 0]]
    with pytest.warns(RuntimeWarning, match="read as data"):
        assert read("0,1,2\n3,4,5\n") == [[0, 1, 2], [3, 4, 5]]


def test_titles_do_not_outvote_a_single_row(read):
    assert read("Trial 3\nMade on day 12\n1,5\n") == [[1, 5]]


def test_a_table_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(tables, "TABLE_LIMIT", 10)
    with pytest.raises(ValueError, match=r"limit.*numpy\.save"):
        read(ROWS)


@settings(max_examples=200)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(2, 4)),
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=16, max_size=16),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", " ."]),
    title=st.sampled_from(["", "Starts\n", "# made on 1.2.2024\n", "My starts (run 7)\n\n"]),
    labels=st.sampled_from(["none", "header", "index"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_matrix_survives_any_mix_of_habits(
    read, shape, values, marks, title, labels, encoding, newline
):
    matrix = np.resize(values, shape).tolist()
    rows = [[repr(value).replace(".", marks[1]) for value in row] for row in matrix]
    if labels != "none":
        rows.insert(0, [f"é{j}" for j in range(shape[1])])
    if labels == "index":
        rows = [[str(i - 1) if i else "", *row] for i, row in enumerate(rows)]
    text = title + newline.join(marks[0].join(row) for row in rows)
    assert read(text.encode(encoding)) == matrix


@settings(max_examples=500)
@given(
    form=st.sampled_from(list(SAVED_AS.values())),
    edits=st.lists(
        st.tuples(
            st.integers(0, 60),
            st.integers(0, 30),
            st.binary(max_size=3) | st.text('01,;.\t \n"#e-x', max_size=5).map(str.encode),
        ),
        max_size=4,
    ),
)
def test_a_mangled_table_gives_finite_numbers_or_a_clear_error(read, form, edits):
    data = form.encode()
    for at, cut, new in edits:
        data = data[:at] + new + data[at + cut :]
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.array(read(data))
    except ValueError as error:
        assert "starts.csv" in str(error)
    else:
        assert values.ndim == 2 and values.size and np.isfinite(values).all()


@pytest.mark.parametrize(
    "row",
    ["1.5,oops", "?,?,3.5", "?,?,?", "1.5;2.5;3.5", "1.5 2.5 3.5", "1,oops,bad", "7", "a,b,3"],
)
@pytest.mark.parametrize("above", ["x,y,z\n", "A title\nx,y,z\nm,m,m\n"])
def test_a_damaged_first_row_under_a_header_is_named(read, above, row):
    with pytest.raises(ValueError, match=f"line {above.count(chr(10)) + 1}:"):
        read(f"{above}{row}\n{ROWS}")


def test_a_column_of_notes_is_left_out_with_a_warning(read):
    with pytest.warns(RuntimeWarning, match="only text is left out: 'note'"):
        assert read("x,y,z,note\n" + ROWS.replace("\n", ",checked\n")) == STATES


@pytest.mark.parametrize("header", ["z,y,x", "q1,q10,q2"])
def test_columns_whose_names_are_out_of_order_are_warned_of(read, header):
    with pytest.warns(RuntimeWarning, match="the file's order"):
        assert read(f"{header}\n{ROWS}") == STATES
