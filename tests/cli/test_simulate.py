import csv
import io
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import synthetic
from typer.testing import CliRunner

import romgen
from romgen._cli.csv import bulk, reader
from romgen._cli.csv.reader import read_input
from romgen.cli import app

CLEAN = "t,u\n0,2\n0.5,-2.25\n1200.5,1e-3\n"
TABLE = [[0, 2], [0.5, -2.25], [1200.5, 0.001]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "u.csv"

    def table(content, inputs=("u",), **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.column_stack(read_input(path, {n: n for n in inputs}, **options)).tolist()

    return table


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",,\n,,\n\n"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace("t,u", "# TIME,U"),
        CLEAN.replace("t,u", '"Time\n(s)",u [V]\ns,V'),
        CLEAN.replace("t,u", "t,u\n,mV\n#NOTE: calibrated"),
        CLEAN.replace("t,u\n", ""),
        CLEAN.replace("t,u", "t,u\n-,-"),
        CLEAN.replace("t,u", "t,u\n,\u2212\n---,---"),
        CLEAN.replace("t,u", "t [-],u [-]"),
        *(
            f"{titles},u\n0,20,2\n0.5,21,-2.25\n1200.5,22,1e-3\n"
            for titles in ("Run time (s),T (°C)", "sim_time,T", "t,T", "Zeit,t [K]", "T/s,Temps")
        ),
        "T,y,note,u\n0,3,on,2\n0.5,1,,-2.25\n1200.5,2,off,1e-3\n",
        "t,dead time,u\n0,3,2\n0.5,3,-2.25\n1200.5,3,1e-3\n",
        CLEAN.replace("t,u", "# made by hand").replace(",", " "),
        CLEAN.replace("-", "\u2212").replace("0.5,", "t,u\n# later\n.5,", 1),
        ('Messung 3" Rohr, 20 °C\ntime u log\nTime,12:00\n1000,2\n\n' + CLEAN).encode("cp1252"),
        'note,U,Time_s\n"a,\nb",2,0\n,-2.25,0.5\nc,"0.001","1,200.5"\n',
        "Zeit;u\n0;2\n0,5;-2,25\n1.200,5;0,001",
    ],
)
def test_every_spelling_gives_the_same_samples(read, content):
    assert read(content) == TABLE


def test_remarks_at_the_end_are_left_out_with_a_warning(read):
    with pytest.warns(romgen.RomgenWarning, match="line 6"):
        assert read(CLEAN + "\nEnd of 3 rows\n") == TABLE


def test_names_that_differ_in_case_alone_keep_their_columns(read):
    assert read("k,T,t,K\n1,2,3,4\n", inputs=["K", "k", "T"]) == [[3, 4, 1, 2]]


def test_a_named_time_column_is_used_or_refused(read):
    assert read("Dauer,T,u\n0,20,1\n10,21,2\n", time="T") == [[20, 1], [21, 2]]
    with pytest.raises(romgen.RomgenError, match="no header"):
        read("0,1\n1,2\n", time="2")


def test_a_possible_thousands_separator_follows_the_delimiter_or_the_option(read):
    assert read("t;u\n0;1,234\n") == read("t,u\n0,1.234\n") == [[0, 1.234]]
    assert read("t\tu\n0\t1,234\n", decimal=".") == [[0, 1234]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\nt,u\n0,1\n1,\n", "line 5: .*missing"),
        ("t,u\n0,1\n1\n2,1\n", "line 3: .*missing"),
        ("t,u\n,1\n", "line 2: .*missing"),
        ("t,u\nNaN,NaN\n1,1\n", "line 2: .*missing"),
        ("t,u\n0,1\n#N/A,1\n2,1\n", "line 3: .*missing"),
        ("t,u\n0,1\n####,1\n2,1\n", "line 3: .*not a finite"),
        ("t u v\n0 1 1\n1 2\n", "line 3: .*missing"),
        ("t,u\n0,1\n2,1\n\n1,1\n", "line 5: time runs backwards"),
        ("t,u\n0,1\n0,2\n", "line 3: .*repeats"),
        ("t,u\n0,1\n0,5,1,5\n", "line 3: .*ambiguous"),
        ("t\tu\n0\t1\n1\t1,234\n", "line 3: .*ambiguous"),
        ("t;u\n0;1.234\n", "line 2: .*ambiguous"),
        ("t;u\n0;0,5\n1;0,25\n2;0.5\n", "line 4: .*decimal mark"),
        ("t,u,u\n0,1,2\n", "line 1: .*ambiguous"),
        ("t,time,u\n0,1,2\n", "line 1: .*ambiguous"),
        ("log\nt,volts\n0,1\n", "line 2: .*--column u=TITLE"),
        ("sample,u\n0,1\n", "line 1: .*--time-column"),
        ("Dauer,T (°C),u\n0,20,1\n", "line 1: .*no column for the time"),
        ("Dauer,T,u\n0,20,1\n10,21,1\n", "line 1: .*'T' and 'Dauer' could both"),
        ("Clock,T,u\n9:59,20,1\n10:00,21,1\n", "line 1: .*'T' and 'Clock' could both"),
        ("Laufzeit,t,u\n0,20,1\n10,21,1\n", "line 1: .*'t' and 'Laufzeit' could both"),
        ("T,u\ndeg C,V\n20,1\n21,1\n", "line 2: .*not a time"),
        ("t,u\n0,1\n-,-\n2,1\n", "line 3: .*missing"),
        ("t,u\n-,1\n2,1\n", "line 2: .*missing"),
        ("0,1,2\n1,1,2\n", "line 1: .*no header"),
        ("t,u\n0,1e999\n", "line 2: .*not a finite"),
        ("t,u\n0,1\nlost,lost\n2,1\n", "line 3: .*not a finite"),
        ("t,u\n0,1\nTotal,1\n", "line 3: .*not a finite"),
        ("t,u\n12:00:01,1\n", "line 2: .*clock time"),
        ('t,u,note\n0,1,"open\n1,2,\n', "line 2: .*quote"),
        ("t,u\n", "no samples"),
        ("\n", "empty"),
    ],
)
def test_a_fault_is_refused_with_its_line(read, content, message):
    with pytest.raises(romgen.RomgenError, match=message):
        read(content)


@pytest.mark.filterwarnings("ignore::romgen.RomgenWarning")
@settings(max_examples=200)
@given(
    st.sampled_from(["", "t,u\n", "t;u\n0;1\n", "t u\n"]), st.text('01.,;"\t\n -e#tu', max_size=30)
)
def test_any_text_is_read_or_refused(read, head, rest):
    try:
        table = np.array(read(head + rest))
    except romgen.RomgenError:
        return
    assert np.isfinite(table).all() and (np.diff(table[:, 0]) > 0).all()


def test_a_row_like_the_numbers_of_untitled_columns_is_a_sample(read):
    assert read("0,5\n1,2\n2,3\n") == [[0, 5], [1, 2], [2, 3]]


ROWS = ["{t},a,{u}", " {t} ,,{u},,", '"{t}","a b","{u}"', "{t}e0,1.5,{u}E-0", "+{t},-,.5"]
ODD_ROWS = [
    *("", "t,note,u", "#{t},a,1", " % {t},a,1", "{t},a", "{t},a,", "{t},a,1,1", "{t},a,1e999"),
    *('{t},"a', '{t},b",1', "0,a,1", "{t},a,1.234", '{t},a,"1,5"', "{t},a,1d0", "The end"),
]


@pytest.mark.filterwarnings("ignore::romgen.RomgenWarning")
@settings(max_examples=300)
@given(
    st.sampled_from(["t,note,u", "T,time,u", "T,other,u"]),
    st.sampled_from(ROWS),
    st.dictionaries(st.integers(0, 24), st.sampled_from(ODD_ROWS), max_size=2),
    st.sampled_from([",.", ";,", ";.", "\t,", "|.", " ."]),
    st.sampled_from([None, None, ".", ","]),
    st.sampled_from(["2", "1.25", "1.125"]),
)
def test_reading_in_bulk_changes_no_result_and_no_refusal(read, head, row, odd, marks, decimal, u):
    rows = [odd.get(k, row).format(t=k + 1, u=u if k > 5 else 2) for k in range(25)]
    text = "\n".join([head, *rows]).translate(str.maketrans(",.", marks))

    def outcome(careful_lines):
        with mock.patch.object(bulk, "_CAREFUL_LINES", careful_lines):
            try:
                return read(text, decimal=decimal)
            except romgen.RomgenError as error:
                return str(error)

    assert outcome(2) == outcome(100)


@pytest.mark.parametrize("marks", [",.", ";,", " ."])
def test_most_rows_of_a_long_file_are_read_in_bulk(read, marks):
    table = np.column_stack([np.arange(30_000) / 7, np.random.default_rng(0).normal(size=30_000)])
    text = "t,u\ns,V\n" + "".join(f"{t!r},{u!r}\n" for t, u in table.tolist())
    with mock.patch.object(reader, "numbers", wraps=reader.numbers) as careful:
        assert read(text.translate(str.maketrans(",.", marks))) == table.tolist()
    assert sum(len(call.args[0]) for call in careful.call_args_list) < 1000


def printed(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    header, *rows = csv.reader(io.StringIO(result.stdout))
    return header, np.array(rows, dtype=float)


def test_a_short_pulse_is_not_stepped_over(tmp_path):
    s = synthetic([-0.2], outputs=['=a,"b"', "t"])
    (tmp_path / "u.csv").write_text("s,volts\n0,2\n500,2.5\n500.0001,2\n501,2\n")
    header, table = printed(
        "simulate", romgen.export(s, tmp_path / "s.npz"), "--input-file", tmp_path / "u.csv",
        "--hold", "--plain", "--column", "u1=volts", "--time-column", "s",
    )  # fmt: skip
    assert header == ["t", '\'=a,"b"', "t_2"]
    assert table[-1, 1] - 10 == pytest.approx(0.06 * 1e-4 * np.exp(-0.2), rel=1e-4)


def test_the_command_prints_the_runtime_s_numbers_exactly(tmp_path):
    s = synthetic(n_inputs=2)
    (tmp_path / "u.csv").write_text("U2;T;U1\n2;0;1,5\n2,5;0,3;2\n1,75;7;2\n")
    path = romgen.export(s, tmp_path / "s.npz")
    header, table = printed("simulate", path, "--input-file", tmp_path / "u.csv", "--output", "b")
    y = s.select("b").simulate([0, 0.3, 7], [[1.5, 2], [2, 2.5], [2, 1.75]]).y
    assert (header, table[:, 1:].tolist()) == (["t", "b"], y.tolist())


def test_a_refusal_has_status_two_and_prints_no_table(tmp_path):
    romgen.export(synthetic(), tmp_path / "s.npz")
    (tmp_path / "u.csv").write_text("t,u1\n0,2\n1,\n")
    command = [sys.executable, "-m", "romgen", "simulate", "s.npz", "--input-file", "u.csv"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("error: u.csv, line 3")


def test_the_export_command_takes_its_target_either_way(tmp_path):
    source = str(romgen.export(synthetic(), tmp_path / "s.npz"))
    for arguments in ([f"{tmp_path}/a.c"], ["-o", f"{tmp_path}/b.c", "--plain"]):
        assert CliRunner().invoke(app, ["export", source, *arguments]).exit_code == 0
    assert "A_N_STATES 3" in (tmp_path / "a.h").read_text()
    assert "B_N_STATES 2" in (tmp_path / "b.h").read_text()
    assert "Name one file" in str(CliRunner().invoke(app, ["export", source]).exception)
