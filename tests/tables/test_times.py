"""Times are read in each ordinary form, and are refused where two readings are plausible."""

import datetime as dt
import shlex

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco.errors import InputError
from jaxeco.tables.arguments import argument, command_line
from jaxeco.tables.counts import read_counts

quick = settings(max_examples=40, derandomize=True, deadline=None)


def table(header, rows):
    """The rows are parted by "|", and each gets its number as its count."""
    return f"{header},N\n" + "".join(f"{row},{i}\n" for i, row in enumerate(rows.split("|"), 1))


def times(counts):
    """In the order of the file's rows."""
    return counts.table.sort_values("value")["time"].tolist()


@pytest.mark.parametrize(
    ("header", "rows", "expected", "unit"),
    [
        ("Time", "0:00:00|3:30:00|26:15:00|100:00:36", [0, 3.5, 26.25, 100.01], "hour"),
        ("Time", "0|0:30|26:15", [0, 0.5, 26.25], "hour"),
        ("Time (mm:ss)", "0:00|30:00|90:00", [0, 0.5, 1.5], "hour"),
        ("Time", "0:00|30:00|1:00:00|1:30:00", [0, 0.5, 1, 1.5], "hour"),
        ("Time", "11:30 AM|12:00 PM|1:15 pm", [11.5, 12, 13.25], "hour"),
        ("Time", '23:00:00|1.02:15:00|"2 days, 0:30:00"|3 days 01:00:00', [23, 26.25, 48.5, 73], "hour"),
        ("Time", "0 h|0 h 15 min|26 h 30 min", [0, 0.25, 26.5], "hour"),
        ("Time", "0s|900s|1800s", [0, 900, 1800], "second"),
        ("Time", "Day 0|day 2|Day 10", [0, 2, 10], "day"),
        ("Year,Month", "2019,11|2019,12|2020,1|2020,3", [0, 1, 2, 4], "month"),
        ("SampleMonth,SampleYear", "Nov,2019|December,2019|Feb,2020", [0, 1, 3], "month"),
        ("yr,mo", "2019,12|2020,1|2020,2", [0, 1, 2], "month"),
        ("year,quarter", "2019,3|2019,4|2020,1", [0, 3, 6], "month"),
        ("Year,Month,Day", "2020,2,28|2020,3,1|2020,3,2", [0, 2, 3], "day"),
        ("Year,DOY", "2020,365|2021,1|2021,3", [0, 2, 4], "day"),
        ("year,month,day,hour", "2020,1,31,18|2020,2,1,6|2020,2,1,18", [0, 0.5, 1], "day"),
        ("Date,Time", "2021-01-25,06:00|2021-01-25,18:00|2021-01-26,6:00 AM", [0, 0.5, 1], "day"),
        ("sampling_date,hour", "25/01/2021,12|26/01/2021,18|27/01/2021,6", [0, 1.25, 1.75], "day"),
        ("Date,Time", "44221,06:00|44221,18:00|44222,06:00", [0, 0.5, 1], "day"),
        ("Day,Time", "1,06:00|1,18:00|2,06:00", [1.25, 1.75, 2.25], "day"),
        ("month", "201911|201912|202001|202003", [0, 1, 2, 4], "month"),
        ("year.month", "2019.09|2019.10|2019.11|2019.12|2020.01", [0, 1, 2, 3, 4], "month"),
        ("date (yymmdd)", "210130|210131|210201", [0, 1, 2], "day"),
        ("timestamp", "202101311800|202102010600", [0, 0.5], "day"),
    ],
)
def test_an_ordinary_form_of_time_is_read_and_its_unit_is_said(read, header, rows, expected, unit):
    counts = read(table(header, rows))
    assert times(counts) == pytest.approx(expected, abs=1e-9)
    assert f"rates are per {unit}" in " ".join(counts.notes)


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("SampleYear", "1990|1991|1993", [1990, 1991, 1993]),
        ("hour", "0|12|24|0|12|24", [0, 12, 24] * 2),
        ("day", "1|2|3|1|2|3", [1, 2, 3] * 2),
        ("day,sampling time", "0,9:00|1,9:30|5,10:00", [0, 1, 5]),
        ("generation,days elapsed", "0,0|1,14|2,30", [0, 1, 2]),
        ("Age (d)", "0|2|5", [0, 2, 5]),
        ("time", "10|20|30|40|50|100", [10, 20, 30, 40, 50, 100]),
        ("year", "2019.25|2019.5|2019.75|2020", [2019.25, 2019.5, 2019.75, 2020]),
        ("year", "2019.8|2019.9|2020.0|2020.1|2020.2", [2019.8, 2019.9, 2020, 2020.1, 2020.2]),
        ("day", "1.01|2.02|3.05|4.01", [1.01, 2.02, 3.05, 4.01]),
        ("time", "100800|104400|108000", [100800, 104400, 108000]),
        ("day,day_length", "0,10|1,11|5,12|9,13", [0, 1, 5, 9]),
        ("year,days_of_ice", "2000,30|2001,12|2002,45|2003,20", [2000, 2001, 2002, 2003]),
        ("Year,SampleMonth", "2000,6|2001,7|2002,5", [2000, 2001, 2002]),
        ("Year,survey date", "2000,2000-06-01|2001,2001-07-20|2002,2002-05-03", [2000, 2001, 2002]),
        ("t,sampling date", "0,2020-01-01|1,2020-02-01|2,2020-03-01|3,2020-04-01", [0, 1, 2, 3]),
        ("hours,days elapsed", "0,0|12,0.5|48,2", [0, 12, 48]),
        ("hour,sampling date", "0,2020-01-01|8,2020-01-01|16,2020-01-02|24,2020-01-02", [0, 8, 16, 24]),
        ("flask,sampling date,hour", "a,2020-01-01,0|a,2020-01-01,6|b,2020-02-01,0|b,2020-02-01,6", [0, 6, 0, 6]),
    ],
)
def test_plain_numbers_stay_as_they_are_if_nothing_contradicts_them(read, header, rows, expected):
    assert times(read(table(header, rows))) == expected


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("timepoint,days_since_start", "1,0|2,1|3,2|4,4", "'timepoint' or 'days_since_start'"),
        ("time,days elapsed", "1,0|2,2|3,4|4,6", "'time' or 'days elapsed'"),
        ("timepoint,Age (h)", "1,0|2,6|3,24|4,72", r"'timepoint' or 'Age \(h\)'"),
        ("timepoint,taken", "1,2020-01-01|2,2020-01-02|3,2020-01-09", "'timepoint' or 'taken'"),
        ("sampling_date,time", "2021-01-25,9|2021-01-26,14|2021-01-27,10", r"time=\['sampling_date', 'time'\]"),
        ("sampling_date,time", "01/02/2021,9|02/02/2021,14|03/02/2021,10", "'time' or 'sampling_date'"),
        ("sampling_day,time", "1,8|1,16|2,9|2,17", "'time' or 'sampling_day'"),
        ("Year,sampling date", "2000,2000-03-01|2000,2000-09-01|2001,2001-03-01|2001,2001-09-01", "'Year' or"),
        ("Date,Time", "2021-01-25,0:00|2021-01-25,9:00|2021-01-26,18:00", "any of 'Date', 'Time'"),
        ("Year,Week", "2020,52|2021,1", r"time=\['Year', 'Week'\]"),
        ("date", "210130|210131|210201", r"yymmdd or ddmmyy.*'date \(yymmdd\)'"),
        ("day", "300121|310121|010221", "ddmmyy"),
        ("date", "30.01|31.01|01.02", r"dd\.mm"),
        ("day", "29.01|30.01|31.01|1.02|2.02", r"dd\.mm"),
        ("time", "0815|0930|1140", "hhmm"),
        ("time", "800|830|900|930", "hhmm"),
        ("year", "2019.3|2019.4|2020.1|2020.2", "quarter"),
        ("time", "2019.8|2019.9|2019.10|2019.11", "a year and a month"),
        ("week", "201951|201952|202001|202002", "week"),
        ("Time", "16:00|20:00|00:00|04:00", "row 4.*next day"),
        ("hour", "8|16|0|8", "row 4.*next day"),
        ("month", "11|12|1|2", "row 4.*next year"),
        ("doy", "350|360|5|15", "row 4.*next year"),
        ("day", "27|28|1|2", "row 4.*next month"),
        ("year,month", "99,12|0,1", "any of 'year', 'month'"),
        ("Time", "0:00:00|1:00:00|soon", "row 4.*not a duration"),
        ("Time", "1:00:00|0:30|2:00:00", "hours:minutes or minutes:seconds"),
        ("year,month,day", "2021,1,31|2021,2,30", "row 3.*make no date"),
    ],
)
def test_a_time_with_two_readings_is_refused_and_both_are_named(read, header, rows, message):
    with pytest.raises(InputError, match=message):
        read(table(header, rows))


@pytest.mark.parametrize(
    ("header", "rows", "time", "expected"),
    [
        ("timepoint,days_since_start", "1,0|2,1|3,2|4,4", "days_since_start", [0, 1, 2, 4]),
        ("timepoint,days_since_start", "1,0|2,1|3,2|4,4", "timepoint", [1, 2, 3, 4]),
        ("taken,time", "2021-01-25,12|2021-01-26,6", ["taken", "time"], [0, 0.75]),
        ("sampling_date,time", "2021-01-25,12|2021-01-26,6", "sampling_date,time", [0, 0.75]),
        ("Year,Week", "2020,52|2020,53|2021,1", ["Week", "Year"], [0, 1, 2]),  # 2020 had 53 weeks
        ("Year,Month", "2019,6|2020,7|2021,5", "Year", [2019, 2020, 2021]),
    ],
)
def test_the_user_settles_a_doubt(read, header, rows, time, expected):
    assert times(read(table(header, rows), time=time)) == expected


@pytest.mark.parametrize("part", ["Year", "Month"])
def test_one_part_of_a_time_neither_pools_nor_reorders_unless_asked(read, part):
    text = table("Year,Month", "2019,11|2019,12|2020,1|2020,2")
    with pytest.raises(InputError, match=r"time=\['Year', 'Month'\] for one series"):
        read(text, time=part)
    assert times(read(text, time=part, by=[])) == {"Year": [2019, 2019, 2020, 2020], "Month": [11, 12, 1, 2]}[part]


def test_years_can_be_experiments(read):
    counts = read(table("Year,Month", "2019,5|2019,6|2020,5|2020,6"), by="Year")
    assert (times(counts), list(counts.conditions)) == ([5, 6, 5, 6], ["year 2019", "year 2020"])


@pytest.mark.parametrize(("first", "second"), [("prey_time", "pred_time"), ("t1", "t2"), ("Day (prey)", "Day (pred)")])
def test_naming_one_series_clock_leaves_the_other_its_own(read, first, second):
    text = f"{first},prey,{second},predator\n0,1,0.5,3\n1,2,2,4\n"
    for time in (first, [first, second]):
        assert times(read(text, ["prey", "predator"], time=time)) == [0, 1, 0.5, 2]


def test_a_second_clock_under_another_name_is_asked_about(read):
    text = "time a,prey,time b,predator\n0,1,0.5,3\n1,2,2,4\n"
    with pytest.raises(InputError, match="'predator' could be 'time a' or 'time b'"):
        read(text, ["prey", "predator"], time="time a")
    assert times(read(text, ["prey", "predator"], time=["time a", "time b"])) == [0, 1, 0.5, 2]


def test_a_temperature_called_capital_t_is_no_second_clock(read):
    assert times(read("t,prey,T,predator\n0,1,20,3\n1,2,21,4\n", ["prey", "predator"], time="t")) == [0, 1, 0, 1]


def test_two_clocks_must_have_one_unit(read):
    with pytest.raises(InputError, match="different units"):
        read("time (h),prey,time (s),predator\n0,1,0,3\n1,2,60,4\n", ["prey", "predator"])


def test_durations_as_pandas_reads_them_from_a_workbook_are_hours():
    cells = [dt.time(21), dt.datetime(1900, 1, 1), dt.datetime(1900, 1, 1, 3)]
    assert times(read_counts(pd.DataFrame({"Time": cells, "N": [1, 2, 3]}), ["N"])) == [21, 24, 27]
    dates = pd.date_range("1900-01-01", periods=3)
    assert times(read_counts(pd.DataFrame({"date": dates, "N": [1, 2, 3]}), ["N"])) == [0, 1, 2]


@quick
@given(st.lists(st.integers(0, 10**6), min_size=2, max_size=6, unique=True).map(sorted))
def test_any_durations_come_out_in_hours(read, seconds):
    rows = "|".join(f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds)
    assert times(read(table("Time", rows))) == pytest.approx([s / 3600 for s in seconds])


@settings(quick, max_examples=120)
@given(
    first=st.dates(dt.date(1971, 1, 1), dt.date(2060, 1, 1)),
    step=st.sampled_from([1, 2, 7]),
    form=st.sampled_from(["%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%Y%m%d", "%Y%j", "%d.%m", "%m.%d", "%Y,%m,%d"]),
)
def test_dates_in_any_code_are_read_rightly_or_refused(read, first, step, form):
    rows = "|".join(f"{first + dt.timedelta(i * step):{form}}" for i in range(8))
    try:
        found = times(read(table("year,month,day" if "," in form else "date", rows)))
    except InputError as error:
        assert "may be plain numbers" in str(error) and form not in ("%Y%m%d", "%Y,%m,%d")
    else:
        assert [time - found[0] for time in found] == pytest.approx([i * step for i in range(8)])


@pytest.mark.parametrize(
    ("text", "options", "in_python", "as_flags"),
    [
        ("x,N\n0,1\n", {}, "time=", "--time"),
        ("t,Big Lake,N\n0,a,1\n1,a,2\n0,b,3\n1,b,4\n", {}, "by=['Big Lake']", "--by 'Big Lake'"),
        ("t,Lake,N\n0,a,1\n1,a,2\n0,b,3\n1,b,4\n", {}, "where={'Lake': 'a'}", "--where Lake=a"),
        ("t,a,b\n0,1,2\n", {}, "observe={'N': ['a', 'b']}", "--observe N=a,b"),
        ("x,N\n0,1\n", {"observe": {"time": "x"}}, "time='x'", "--time x"),
        ("t,N\n0,1\n", {"sheet": "A"}, "sheet=", "--sheet"),
    ],
)
def test_a_message_speaks_the_callers_language(read, text, options, in_python, as_flags):
    with command_line(), pytest.raises(InputError) as on_command_line:
        read(text, **options)
    with pytest.raises(InputError) as called:
        read(text, **options)
    assert as_flags in str(on_command_line.value) and in_python not in str(on_command_line.value)
    assert in_python in str(called.value) and as_flags not in str(called.value)


def test_flags_can_be_pasted_into_a_shell():
    with command_line():
        assert shlex.split(argument("by", ["it's", "$x"])) == ["--by", "it's", "--by", "$x"]
        assert shlex.split(argument("by", [])) == ["--by", ""]
