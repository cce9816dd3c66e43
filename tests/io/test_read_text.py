"""Tables as people save them give the numbers of the clean one, or a refusal."""

import codecs
import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from symjax.formats import limits
from symjax.io.readers import read_matrix, read_snapshots

TIMES = [0.0, 0.5, 1.0, 1.5]
STATES = [[1.5, -2.25, 1234.5, 0.001], [1.25, -2.5, 7, 0.002], [0.75, 3, -8.5, 0], [2, 4, 17, 1]]
HEADER = "t,q1,q2,p1,p2\n"
BODY = "0,1.5,-2.25,1234.5,0.001\n0.5,1.25,-2.5,7,0.002\n1,0.75,3,-8.5,0\n1.5,2,4,17,1\n"
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(text, separator):
    return each_line(lambda line: '"' + line.replace(separator, '","') + '"', text)


def numbered(name, start=0):
    rows = "".join(f"{i},{line}\n" for i, line in enumerate(BODY.splitlines(), start))
    return name + HEADER + rows


def interleaved(line):
    return ",".join(line.split(",")[i] for i in (2, 4, 1, 3, 0))


FORMS = {
    "clean": CLEAN,
    "no header": BODY,
    "utf-8 mark": BODY.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Träger in µm\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "dos end": CLEAN + "\x1a",
    "no last line break": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, spaces": GERMAN.replace(";", " "),
    "decimal commas, quoted": quoted(GERMAN, ";"),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + GERMAN,
    "spaces": each_line(lambda line: "  " + line.replace(",", "   ") + " "),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and spaces": CLEAN.replace(",", "\t", 7).replace(",", " "),
    "comma and space": CLEAN.replace(",", ", "),
    "bars": CLEAN.replace(",", " | "),
    "quotes": quoted(CLEAN, ","),
    "trailing separator": each_line(lambda line: line + ","),
    "empty first column": each_line(lambda line: "," + line),
    "empty inner column": each_line(lambda line: line.replace(",", ",,", 1)),
    "title": "Beam run 7, exported today\n\n" + CLEAN,
    "title as wide as the table": "Time history of the beam\n" + BODY.replace(",", " "),
    "units": "Time (s),q1 [m],q2 [m],p1 [N s],p2 [N s]\n" + BODY,
    "row of units": HEADER + "s,m,m,Ns,Ns\n" + BODY,
    "comments": "# 1 2 3\n% two\n! three\n" + CLEAN.replace("7,0.002", "7,0.002 # four\n// five"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03").replace("0.002", "2.d-3"),
    "fortran, decimal commas": GERMAN.replace("1234,5", "1,2345D+03"),
    "fortran without a letter": CLEAN.replace("1234.5", "1.2345+003"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "interleaved": each_line(interleaved),
    "header in a comment": "# " + each_line(interleaved).replace(",", " "),
    "pandas index": numbered(","),
    "step column": numbered("step,"),
    "row names of R": numbered("", start=1),
    "pandas numbering": ",0,1,2,3,4\n" + numbered("").removeprefix(HEADER),
    "notes": each_line(lambda line: line + ",fine").replace("p2,fine", "p2,Notes"),
    "other names": "time,x1,x2,v1,v2\n" + BODY,
    "times as labels": "t=0,t=0.5,t=1,t=1.5\n"
    + "".join(",".join(map(str, row)) + "\n" for row in zip(*STATES, strict=True)),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "run.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(write, form):
    snapshots = read_snapshots(write(FORMS[form]))
    assert_array_equal(snapshots, STATES)
    assert_array_equal(snapshots.ts, TIMES)
    assert snapshots.dtype == np.float64


REFUSED = [
    ("", "is empty"),
    (HEADER, "no rows of numbers"),
    (CLEAN[:-6], "line 5 has 3 values, but line 2 has 5.*truncated"),
    (CLEAN.replace("1.25", ""), "line 3, column 2 is empty"),
    (BODY[1:], "line 1, column 1 is empty"),
    (CLEAN.replace("1.25", "").replace(",", "\t"), "line 3, column 2 is empty"),
    (BODY.replace("-2.25", "oops"), "line 1, column 3 holds 'oops'"),
    ("0,a,b,c,d\n" + BODY, "line 1 mixes numbers and text.*skip_rows=1"),
    ("NA,NA,NA,NA,NA\n" + BODY, "line 1, column 1 holds 'NA'"),
    ("#DIV/0!" + BODY[1:], "line 1, column 1 holds '#DIV/0!'"),
    (CLEAN.replace("17", "17%"), "holds '17%'"),
    (CLEAN.replace("17", "1_7"), "holds '1_7'"),
    (CLEAN.replace("17", "nan"), r"index \[3, 3\] is nan"),
    (CLEAN + CLEAN, "line 6, column 1 holds 't'"),
    (CLEAN + BODY, "times do not increase: 0 follows 1.5"),
    (GERMAN.replace("1,25", "1.25"), "mixes decimal points.*line 3"),
    ("t,q1,q2,p1\n" + BODY, "names 4 columns, but the rows have 5"),
    ("t q1 q2 p1 p2\n0\t1\t\t3\t4\n1\t5\t\t7\t8\n", "names 5 columns, but the rows have 4"),
    ("t,q1,q2,p1,p3\n" + BODY, "do not pair up"),
    ("1\u00a0234 5\n1\u00a0235 6\n", "not a number"),
    ("1 234.5\t5\n1 235.5\t6\n", "not a number"),
    ("1.50e+01 2.50e+01\n1.50e+01 2.50e+01\n1.50e+01 2.5", "line 3 stops in the middle"),
    (CLEAN.encode("utf-16")[:-1], "truncated or damaged"),
    (gzip.compress(CLEAN.encode())[:-12], "truncated or damaged"),
    (CLEAN + "\0" * 20, "damaged, or in a binary format"),
    ("# name: K\n# type: sparse matrix\n1 1 2.5\n", "Octave.*save -v7"),
    ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "git lfs pull"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_faults_are_named(write, content, message):
    with pytest.raises(ValueError, match=rf"run\.csv: .*{message}"):
        read_snapshots(write(content))


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("1,5\n2,25\n", [[1, 5], [2, 25]], [1.5, 2.25]),
        ("1,234;2,500\n", [1234, 2500], [1.234, 2.5]),
        ("1.234;2.500\n", [1.234, 2.5], [1234, 2500]),
    ],
)
def test_a_mark_with_two_meanings_needs_the_option(write, text, with_point, with_comma):
    with pytest.raises(ValueError, match="line 1.*decimal='.'"):
        read_matrix(write(text))
    assert_array_equal(read_matrix(write(text), decimal="."), with_point)
    assert_array_equal(read_matrix(write(text), decimal=","), with_comma)


def test_a_first_line_that_counts_may_be_a_header(write):
    path = write("0,1,2\n1.5,2.5,3.5\n4.5,5.5,6.5\n")
    with pytest.raises(ValueError, match="skip_rows=1 to drop it, or skip_rows=0 to keep it"):
        read_matrix(path)
    assert_array_equal(read_matrix(path, skip_rows=1)[:, 0], [1.5, 4.5])
    assert_array_equal(read_matrix(path, skip_rows=0)[:, 0], [0, 1.5, 4.5])


def test_columns_are_picked_by_name_or_position(write):
    path = write("energy,clock,u10,v10,u2,v2\n9,0,1,2,3,4\n9,2,5,6,7,8\n")
    for time in ("clock", 1):
        snapshots = read_snapshots(path, q="u", p="v", time=time)
        assert_array_equal(snapshots, [[3, 1, 4, 2], [7, 5, 8, 6]])
        assert_array_equal(snapshots.ts, [0, 2])
    with pytest.raises(ValueError, match="no column 'tau'.*'energy', 'clock'"):
        read_snapshots(path, time="tau")


def test_a_position_is_not_counted_past_a_column_left_out(write):
    with pytest.raises(ValueError, match="time=1 is unclear.*'t', 'q1'"):
        read_snapshots(write(numbered("step,")), time=1)


def test_other_columns_never_slip_into_the_state(write):
    path = write("t,q,p,energy\n0,1,2,9\n1,3,4,9\n")
    with pytest.raises(ValueError, match="'energy'. Pass q='q' and p='p'"):
        read_snapshots(path)
    assert_array_equal(read_snapshots(path, q="q", p="p"), [[1, 2], [3, 4]])


@pytest.mark.parametrize("text", ["1\n-2\n3\n", "1 -2 3\n", "load\n1\n-2\n3\n", "1,-2,3"])
def test_a_row_or_a_column_is_a_vector(write, text):
    assert_array_equal(read_matrix(write(text)), np.array([1.0, -2.0, 3.0]), strict=True)


def test_text_that_inflates_beyond_memory_is_refused(write, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 80_000)
    with pytest.raises(ValueError, match="more than 10,000 bytes of text"):
        read_matrix(write(gzip.compress(b"1 2\n" * 10_000)))
