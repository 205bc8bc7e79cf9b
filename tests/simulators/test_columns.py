"""`read` by column gives the right cell or a miss that names the line, and never another number."""

import tracemalloc
from pathlib import Path

import pytest

from mfray.simulators import extraction, searching
from mfray.simulators.brought import OwnFiles
from mfray.simulators.jobs import Rule

by_name_and_number = pytest.mark.parametrize("column", ["stress", 2])
every_separator = pytest.mark.parametrize("separator", [",", ";", "\t", " ", " | "])


def read(text, column, take="last", size=1, after=None):
    """The values, or the text of the miss."""
    if text is not None:
        Path("out").write_text(text)
    names = tuple(f"y{at}" for at in range(size))
    rule = Rule("y", names, take, "out", column=column, after=after)
    reply = extraction.extracted((rule,), OwnFiles(Path(), set()), Path(), None)
    values = [*reply.outputs.values()]
    assert not reply.error or set(values) == {None}
    return reply.error or (values if take == "all" else values[0])


def assert_column(text, column, values, after=None):
    assert read(text, column, "all", len(values), after) == values


@by_name_and_number
@every_separator
@pytest.mark.parametrize("take", ["last", "max", "mean"])
@pytest.mark.parametrize("row", ["2~ERR~7", "2~#NUM!~7", "2~~7", "2~2.5e~7", "2~20", "2~", "2"])
@pytest.mark.parametrize("end", ["", "\n"])
def test_a_damaged_row_is_a_miss(column, separator, take, row, end):
    text = f"node~stress~mass\n1~100~5\n{row}{end}".replace("~", separator)
    assert "found no number at line 3: 2" in read(text, column, take)


@by_name_and_number
@pytest.mark.parametrize(
    "text",
    [
        "node,stress\n1,900\n2,1,200\n",
        'node,stress\n1,900\n2,"1,200"\n',
        'node,stress\n1,900\n2,"1,200.5"\n',
        "node stress\n1 900\n2 1,200\n",
        "node stress\n1 900\n2 1 200\n",
        "node stress\n1 900\n2 1'200\n",
        "node\tstress\n1\t900\n2\t1 200\n",
        "node;stress\n1;900,5\n2;1.200\n",
        "node;stress\n1;900.5\n2;1,200\n",
        "node,stress\n1,900\n#NUM!,#NUM!\n",
        "node,stress\n1,900\n,\n",
        "node stress\n1 900\nERR ERR\n",
        "node stress\n1 900\n2 did not converge\n",
        "node stress mass\n1 900 5\nfinal 950 5\n",
        "part,stress\nleft,900\nright,ERR\n",
        "part,stress\nleft,900\nright,\n",
        "part stress\nleft 900\nright\n",
        "part stress\nleft 900\nright wing 7\n",
        "node stress\n1 9.000E+02\n2 1.20",
        "node stress\n1 9.000E+02\n2 1.200E+0",
        "node stress\n1 900.00\n2 12",
        "node  stress  mass\n   1     900     5\n   2             6\n",
        "node stress mass\n1 900 5\n2  60\n",
        "part;stress\nleft;900\nright;ERR\n\nmode;freq\n1;55\n",
        "node stress mass\n1 900.00 5.0\n2 1200.00100.0\n",
    ],
)
def test_a_last_row_that_cannot_be_placed(column, text):
    assert "at line 3: " in read(text, column)
    assert "at line 3: " in read(text, column, "max")
    assert read(text, column, "first") in (900, 900.5)


@by_name_and_number
@pytest.mark.parametrize("row", ["1,ERR", "1,", "1,1,200"])
def test_a_damaged_first_row_counts_unless_the_last_is_taken(column, row):
    text = f"node,stress\n{row}\n2,200\n3,300\n"
    assert "at line 2: " in read(text, column, "first")
    assert "at line 2: " in read(text, column, "min")
    assert read(text, column) == 300


@by_name_and_number
@every_separator
@pytest.mark.parametrize(
    "rest",
    [
        "\nmode~freq\n1~55\n2~66\n",
        "mode~freq\n1~55\n",
        "\nmode~freq~damping\n1~55~0.1\n",
        "\n# mode~freq\n1~55\n",
        "\nThe natural frequencies of it\n\n1~55\n\n2~66\n",
        "\n1~55~0.1\n",
        "Elapsed 3.2\n",
        "\nElapsed~3.2\n",
        "Iterations 12\n",
        "Total~300\n",
        "2 rows were written\n",
        "Maximum stress 999\n",
        "\nFinal stress\nIterations 12\n",
    ],
)
def test_a_table_ends_where_it_ends(column, separator, rest):
    text = f"node~stress\n1~100\n2~200\n{rest}".replace("~", separator)
    assert_column(text, column, [100, 200])


@by_name_and_number
@every_separator
@pytest.mark.parametrize(
    "between",
    [
        "\n",
        "\f\nnode~stress\n------------\n",
        "\nBeam model, page 2\nnode~stress\n[-]~[MPa]\n",
        "Warning: stress is high\n",
        "\nreversed flow in 3 faces of the outlet\n\n",
        "# restarted here\n",
        "\nfile~bytes~kind\n7~1000~2\n\n",
    ],
)
def test_a_table_goes_on_past_pages_and_messages(column, separator, between):
    text = f"node~stress\n[-]~[MPa]\n1~100\n2~200\n{between}3~300\n4~400".replace("~", separator)
    assert_column(text, column, [100, 200, 300, 400])


@by_name_and_number
def test_rows_that_may_be_another_tables_are_a_miss(column):
    text = "node stress\n1 100\n2 200\n\nThe natural frequencies\n10 55\n\n11 66\n"
    assert "line 8: 11 66 (these rows may be another table's" in read(text, column)


@pytest.mark.parametrize("rest", ["\nmode,freq\n1,55\n", "Elapsed,3.2\n"])
def test_an_empty_table_has_no_value(rest):
    assert "matched nothing" in read(f"node,stress\n{rest}", "stress")


@by_name_and_number
@pytest.mark.parametrize(
    "text",
    [
        "node stress\n1 100\n2 200,5\n",
        "node stress\n1 100,0\n2 200,5\n",
        "node\tstress\tmass\n1\t100\t\n2\t200,5\t3\n",
        "node\tstress\tmass\n\t100\t1\n2\t200.5\t3\n",
        "node\t\tstress\n1\t\t100\n1000000000\t200.5\n",
        'part,stress\n"left, upper",100\n"right","200.5"\n',
        '"part" "stress"\n"left wing" 100\n"right wing" 200.5\n',
        "part\tstress\nleft wing\t100\nright wing\t200.5\n",
        "part stress\nwall 100\ntotal 200.5\nElapsed 3.2\n",
        "part stress\nleft 100\nright 200.5\nConverged in 12 iterations\nEND\n",
        "node,stress\n1,100\n2,200.5\nmode,wall time\n1,55\n",
        "node,stress,note\n1,100\n2,200.5,refined\n",
        "node,stress,\n1,100,\n2,200.5,\n",
        "node,stress\n1,100\nA2,200.5\n",
        "node,stress\nid,MPa\n1,100\n2,200.5",
        "date,stress\n2024-01-05 12:00,100\n2024-01-05 12:01,200.5\n",
        "node stress\n1 100\n2 200.5 not converged\n",
        "Solver started\nNodes 120\n\nComputing stress\nnode stress\n1 100\n2 200.5\n",
        "node stress\n# the stress is in MPa\n\n1 100\n\n2 200.5\n",
        "| node | stress |\n|------|--------|\n| 1 | 100 |\n| 2 | 200.5 |\n",
    ],
)
def test_tables_as_programs_write_them(column, text):
    assert_column(text, column, [100, 200.5])


def test_a_row_with_empty_fields_of_a_fixed_width():
    text = "node  stress  step\n   0     100\n   1   200.5   0.5\n   2     300\n"
    assert_column(text, 2, [100, 200.5, 300])
    assert read(text, "stress") == 300
    assert "at line 4" in read(text, "step") and "at line 4" in read(text, 3)
    assert "at line 2" in read(
        "node  stress  step\n   0           0.5\n   1     2   3\n", 2, "first"
    )


@by_name_and_number
def test_a_thousands_separator_in_the_only_row(column):
    assert "at line 2" in read("node,stress\n1,1,200\n", column)


@by_name_and_number
def test_an_empty_field_in_the_only_row(column):
    assert "at line 2" in read("node  stress  mass\n   1             5\n", column)


@pytest.mark.parametrize(
    "text",
    [
        "1 100\n2 200,5\n",
        "1 100,0\n2 200,5\n",
        "2 2 1\n1 100\n2 200.5\n",
        "mass 100\nsolving again\nstress 200.5\n",
        "step 1\n1 100\n\nstep 2\n1 200.5\n",
        "0.0 100 # start 1\n0.1 200.5\n",
    ],
)
def test_tables_without_a_header(text):
    assert_column(text, 2, [100, 200.5])


def test_an_empty_cell_between_tabs_keeps_its_place():
    text = "node\tstress\tmass\n1\t\t5\n"
    assert read(text, "mass") == read(text, 3) == 5
    assert "at line 2" in read(text, "stress") and "at line 2" in read(text, 2)
    assert "at line 1" in read("1\t\t5\n", 2)
    assert "at line 2" in read("1\t100\t5\n2\t\t6\n", 2)


def test_numbers_that_touch():
    text = (
        "n ux uy uz\n2 1.00000E-03 2.00000E-03 3.00000E-03\n3 4.00000E-03-9.00000E-03 5.00000E-03\n"
    )
    for name, number, value in [("ux", 2, 4e-3), ("uy", 3, -9e-3), ("uz", -1, 5e-3)]:
        assert read(text, name) == read(text, number) == value
    assert read(" -1         5-8.53696E-04-8.48980E-05 3.58458E-04\n", 4) == -8.4898e-05
    assert "run together" in read("3 400.00100.00 5.00\n", 3)
    assert read("bin count\n0.5-1.0 12\n", "count") == 12


POLAR = """
 Calculated polar for: a wing

 1 1 Reynolds number fixed          Mach number fixed

 xtrf =   1.000 (top)        1.000 (bottom)
 Mach =   0.000     Re =     1.000 e 6     Ncrit =   9.000  9.000

  alpha     CL       Cm    Top Xtr Bot Xtr   Cpmin    XCp
 ------- -------- -------- ------- ------- -------- --------
   2.000   0.4500  -0.0480  0.5200  0.9600  -0.8000{}
"""


@pytest.mark.parametrize("end", ["   0.3500", "   0.0000   0.0000   0.3500"])
def test_a_rule_marks_the_columns(end):
    text = POLAR.format(end)
    assert [read(text, name) for name in ("CL", "Bot Xtr", "Cpmin")] == [0.45, 0.96, -0.8]
    assert read(text, 6) == -0.8
    assert read(text, "XCp") == 0.35 if len(end) < 10 else "at line 11" in read(text, "XCp")


@pytest.mark.parametrize("rule", ["", "-" * 30 + "\n"])
def test_titles_of_several_words_without_such_a_rule(rule):
    text = f"  Cm  Top Xtr Bot Xtr  Cpmin\n{rule}-0.1   0.52   0.96   -0.8\n"
    assert "do not match" in read(text, "Cpmin")
    text = f"node  max stress  mass\n{rule}   1         100     5\n"
    assert read(text, "max stress") == 100 and read(text, "mass") == 5
    assert read(f"time [s] stress [MPa]\n{rule}1 100\n", "stress") == 100


def test_a_title_that_stands_twice():
    text = "time v(out) time v(in) flow flow\n1 2 1 3 4 5\n"
    assert read(text, "time") == 1 and read(text, "v(in)") == 3
    assert "give the column's number" in read(text, "flow")


def test_vectors_in_brackets():
    text = "# CofR : (0 0 0)\n# Time\tforces(pressure viscous)\n"
    text += "2\t((1.2e+01 2.2e+00 3.2e-03) (4.2e-01 0 -1))\n"
    assert [read(text, column) for column in (1, 2, 4, 5, -1)] == [2, 12, 3.2e-3, 0.42, -1]
    assert "at line 4" in read(text + "3\t((1.3e+01 2.2e+00 3.", 2)
    text = (
        "# Time \t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)\n1\t(2 3 4)\t(5 6 7)\n"
    )
    assert [read(text, name) for name in ("Time", "total_x", "total_y", "viscous_z")] == [
        1,
        2,
        3,
        7,
    ]


def test_vectors_beside_names_and_titles_that_are_numbers():
    text = "# Time\tfield\tmin\tlocation(min)\tmax\n1\tmag(U)\t2\t(3 4 5)\t6\n1\tp\t7\t(8 9 1)\t2\n"
    assert_column(text, "max", [6, 2])
    assert_column(text, 7, [6, 2])
    probes = "# Probe 0 (0.1 0 0)\n# Probe 1 (0.2 0 0)\n# Probe 0 1\n# Time\n0 1 2\n0.1 0 3\n"
    assert_column(probes, "1", [2, 3])


def test_the_halves_of_a_complex_number():
    text = "Index   frequency   v(out)\n" + "-" * 40 + "\n0\t1.0e+01\t9.9e-01,\t-6.2e-02\t\n"
    assert (read(text, 3), read(text, 4)) == (0.99, -0.062)
    assert "at line 3" in read(text, "v(out)")


def test_a_number_does_not_choose_between_a_short_table_and_a_long_one():
    text = "zone cells\n1 120\n\nstep lift drag\n" + "".join(f"{n} 0.{n} 1\n" for n in range(9))
    assert "at line 5" in read(text, 2) and "choose one with after" in read(text, 2)
    assert read(text, 2, after="drag") == read(text, "lift") == 0.8
    assert read(text, 2, after="cells") == 120


def test_blocks_under_captions():
    step = """
 displacements (vx,vy,vz) for set TIP and time  0.{0}000000E+01

         5  {0}.000000E+00  0.000000E+00  0.000000E+00

 forces (fx,fy,fz) for set ROOT and time  0.{0}000000E+01

         6  7.000000E+00  0.000000E+00  0.000000E+00
"""
    text = step.format(1) + step.format(2)
    assert_column(text, 2, [1, 2])
    assert_column(text, 2, [2], after="displacements")
    assert_column(text, 2, [7], after="forces")


def test_a_table_in_a_frame_and_a_summary_that_names_its_column():
    text = """+-------------------------+
|  Inner_Iter|    rms[Rho]|
+-------------------------+
|           0|   -1.500000|
|           1|   -2.500000|

------- Solver Exit -------
|  Field  |  Value  |  Converged  |
| rms[Rho]|     -2.5|           No|
|   rms[k]|     -9.5|          Yes|
"""
    assert_column(text, "rms[Rho]", [-1.5, -2.5])
    assert_column(text, 2, [-1.5, -2.5])


def test_windows_do_not_part_rows(monkeypatch):
    monkeypatch.setattr(searching, "WINDOW", 50)
    text = "n stress\n" + "".join(f"{n} {n}.5\n" for n in range(99))
    assert_column(text, "stress", [n + 0.5 for n in range(99)])
    assert "at line 101" in read(text + "99 " + "1" * 300 + " 2\n", "stress")


@by_name_and_number
def test_memory_does_not_grow_with_the_table(column, monkeypatch):
    monkeypatch.setattr(searching, "WINDOW", 2**12)
    rows = (f"{n},{n}.5,{'x' * 200}\nWarning: slow\n" for n in range(5000))
    Path("out").write_text("node,stress,note\n" + "".join(rows))
    tracemalloc.start()
    value, peak = read(None, column), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == 4999.5 and peak < 500_000


@pytest.mark.parametrize("footer", ["Stack = 0 bytes.", "Stack 12 0", "Pages = 4"])
def test_a_footer_is_no_first_row_after_rows_that_do_not_fit(footer):
    rows = "".join(f"{at}\t{at + 1}.0e+03\t6.8e-01,\t-3.9e-01\t\n" for at in range(3))
    header = f"Index   frequency       v(out)\n{'-' * 40}\n"
    miss = read(f"{header}{rows}\nTotal time (seconds) = 0\n\n{footer}\n", "v(out)")
    assert "do not match the 3 titles" in miss
