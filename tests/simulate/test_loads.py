import numpy as np
import pytest

from certify.errors import InputError
from certify.simulate.loads import LoadOptions, read_load

TIMES, AMPS = [0, 1, 2.5], [0.25, -1.5, 1234.5]
ROWS = "0,0.25\n1,-1.5\n2.5,1234.5\n"


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        path = tmp_path / "mesure été.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_load(path, "d", "A", LoadOptions(**options))

    return call


SAME = {
    "no header": ROWS,
    "header": "time,current\n" + ROWS,
    "header in a comment": "# From a drive cycle,\n# time [s],current [A]\n" + ROWS,
    "title and empty rows": "Bench 3, March\nRate,10\n\nt (s),I (A)\n,\n\n" + ROWS + "\n,\n",
    "row of units": "time,load\nms,mA\n0,250\n1000,-1500\n2500,1234500\n",
    "row of dashes": "time,load_mA\n-,-\n0,250\n1,-1500\n2.5,1234500\n",
    "capitals": "TIME [S],CURRENT [A]\n" + ROWS,
    "decimal commas": "Zeit;Strom\n0;0,25\n1;-1,5\n2,5;1.234,5\n",
    "quoted": '"time","current"\n"0","0,25"\n"1","-1,5"\n"2,5","1 234,5"\n',
    "thousands": 'time,current\n0,0.25\n1,-1.5\n2.5,"1,234.5"\n',
    "tabs": ROWS.replace(",", "\t"),
    "spaces": "0    0.25\n 1   -1.5\n2.5  1234.5\n",
    "declared delimiter": "sep=|\n" + ROWS.replace(",", "|"),
    "typography": "t,i\n0,\u00a00.25\n1,−1.5\n2.5,1.2345E+03\n",
    "units in cells": "t,i\n0 ms,250 mA\n1000 ms,-1500 mA\n2500 ms,1234500 mA\n",
    "time second": "load [A],time [s]\n0.25,10\n-1.5,11\n1234.5,12.5\n",
    "several columns": "t,voltage,current\n0,9,0.25\n1,9,-1.5\n2.5,9,1234.5\n",
    "newest first": "2.5,1234.5\n1,-1.5\n0,0.25\n",
    "row twice": "0,0.25\n" + ROWS,
    "joined files": "t,i\n0,0.25\nt,i\n1,-1.5\n2.5,1234.5\nEnd of data\n",
    "UTF-16": ("t,I (µA)\r\n0,25e4\r\n1,-15e5\r\n2.5,1234.5e6\r\n").encode("utf-16"),
    "Windows-1252": ("Durée (s);I (µA)\r0;25e4\r1;-15e5\r2,5;1234,5e6\r").encode("cp1252"),
    "byte-order mark": ROWS.encode("utf-8-sig"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_spelling_gives_the_same_load(read, form):
    profile = read(SAME[form]).profile
    assert profile.times == pytest.approx(TIMES)
    assert profile.values == pytest.approx(AMPS)


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (["2024-02-28 23:59:59.5", "2024-03-01T00:00"], [86400.5]),
        (["2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00"], [3600]),
        (["20240301T100000Z", "20240301T100030Z"], [30]),
        (["13/02/2007;23:59:00", "14/02/2007;0:01:00"], [120]),
        (["2/13/2007 11:59 PM", "2/14/2007 12:01 AM"], [120]),
        (["01.02.24 10:00:00,5", "02.02.24 10:00:00,75"], [86400.25]),
        (["28 Feb 2023", "1 Mar 2023"], [86400]),
        (["Feb 28, 2023 10:00", "Mar 1, 2023 10:00"], [86400]),
        (["01/02/2007 10:00", "01/02/2007 10:01"], [60]),
        (["01/02/2007 23:58", "01/02/2007 23:59", "02/02/2007 0:00", "02/02/2007 0:01"], [60] * 3),
        (["23:59:30", "00:00:10"], [40]),
        (["01:02.5", "01:03.0"], [0.5]),
    ],
)
def test_dates_and_clocks(read, stamps, seconds):
    profile = read("".join(f"{stamp};{k}\n" for k, stamp in enumerate(stamps))).profile
    assert np.diff(profile.times) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("content", "cause", "options", "time", "value"),
    [
        ("t;i\n0;1,500\n1;2,500\n", "--decimal", {"decimal": "comma"}, 1, 2.5),
        ("t;i\n0;1.500\n1;2.500\n", "--decimal", {"decimal": "comma"}, 1, 2500),
        ("01/02/2024,1\n02/02/2024,2\n", "--dates", {"dates": "mdy"}, 31 * 86400, 2),
        ("10:00,1\n10:30,2\n", "--time-unit", {"time_unit": "h"}, 1800, 2),
        ("date,i\n45352,1\n45352.5,2\n", "--time-unit", {"time_unit": "day"}, 43200, 2),
        ("t,x,y\n0,1,2\n1,3,4\n", "--column", {"column": "Y"}, 1, 4),
        ("t,x,y\n0,1,2\n1,3,4\n", "--column", {"column": "2", "scale": "-2"}, 1, -6),
        ("T,CURRENT_MA\n0,1\n1,2\n", "--unit", {"unit": "mA"}, 1, 0.002),
        ("t,power\n0,1\n1,2\n", "--unit", {"unit": "kW", "scale": "1/400 1/V"}, 1, 5),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    read, content, cause, options, time, value
):
    with pytest.raises(InputError, match=cause):
        read(content)
    profile = read(content, **options).profile
    assert (profile.times[-1], profile.values[-1]) == pytest.approx((time, value))


@pytest.mark.parametrize(
    ("content", "lines", "cause"),
    [
        ("t,i\n0,1\n1,NaN\n2,\n3,?\n4,1\n5,1\n6,1\n7,2\n", [3, 4, 5], "finite number"),
        ("t,i\nNaN,1\n1,2\n2,3\n", [2], "finite number"),
        ("t,i\n0,1\n#N/A,2\n2,3\n3,3\n", [3], "finite number"),
        ("t,i\n0,abc\n1,2\n2,3\n", [2], "abc"),
        ("t,i\n0,1\n2,2\n1,3\n", [4], "must rise"),
        ("t,i\n0,1\n0,2\n1,3\n", [3], "must rise"),
        ("t,i\n0,1,5\n1,2,5\n", [2], "need quotes"),
        ("t,i\n0,1\n1,2\n2,2,5\n", [4], "need quotes"),
        ("t,i\n0,1 A\n1,2 mA\n", [3], "2 mA"),
        ("2024-02-28,1\n2024-02-30,2\n", [2], "a date"),
        ("t,i\n0,1\n", [None], "two rows"),
        ("t,i\n", [None], "no rows"),
        ("", [None], "no rows"),
    ],
)
def test_a_bad_file_names_every_bad_line(read, content, lines, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(content)
    assert [problem.line for problem in caught.value.problems] == lines
    assert caught.value.problems[0].file.endswith("mesure été.csv")


def test_a_misspelt_column_gets_a_suggestion(read):
    with pytest.raises(InputError, match='did you mean "current"'):
        read("time,current\n" + ROWS, column="curent")


def test_what_is_assumed_is_said(read):
    assert [note.split()[1] for note in read(ROWS).notes] == ["time", "load"]
    assert not read("t [s],i [A]\n" + ROWS).notes
