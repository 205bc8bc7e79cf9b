"""A column of dates or times of day, as seconds from its first."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from mfray.errors import InputError, shown

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"(?:(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- ](?P<month>{'|'.join(_MONTHS)})[a-z]*[- ]\d{{4}})(?:T|,? +|$))?"
    r"(?:(?P<hours>\d{1,5}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)?(?:Z| ?UTC| ?(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d))?)?",
    re.I | re.A,
)
_REMEDY = "Write the times as in 2024-01-31 14:05:00, or in seconds."


def is_time(cell: str) -> bool:
    """Whether the cell has the form of a date, a time of day, or both."""
    return bool(cell.strip() and _TIME.fullmatch(cell.strip()))


def seconds_from_first(cells: Sequence[tuple[str, str]]) -> list[float]:
    """Of cells with where they are. 01/02/2024 is read only if the column shows what it means."""
    times: list[re.Match[str]] = []
    for where, cell in cells:
        time = _TIME.fullmatch(cell.strip())
        if not time or (times and bool(time["date"]) != bool(times[0]["date"])):
            raise InputError(f"{where} has {shown(cell)}, unlike the times around it. {_REMEDY}")
        if not (time["date"] or time["seconds"] or time["half"]):
            text = f"{where} has {shown(cell)}, which may be hours or minutes."
            raise InputError(f"{text} Write it as in 0:12:30, or in seconds.")
        times.append(time)
    readings = [[_moment(time, is_day_first) for time in times] for is_day_first in (True, False)]
    valid = [[*filter(None, each)] for each in readings if all(each)]
    if not valid:
        where, cell = cells[max(each.index(None) for each in readings)]
        raise InputError(f"{where} has {shown(cell)}, which is no date. {_REMEDY}")
    seconds, *other = ([(moment - each[0]).total_seconds() for moment in each] for each in valid)
    for index, (where, cell) in enumerate(cells):
        if other and other[0][index] != seconds[index]:
            text = f"{where} has {shown(cell)}, in which the day or the month may come first."
            raise InputError(f"{text} {_REMEDY}")
        if index and not times[0]["date"] and seconds[index] < seconds[index - 1]:
            text = f"{where} has {shown(cell)}, which is earlier, or else on the next day."
            raise InputError(f"{text} {_REMEDY}")
    return seconds


def _moment(time: re.Match[str], is_day_first: bool) -> datetime | None:
    date = time["date"] or "2000-01-01"
    if time["month"]:
        date = f"{date[-4:]}-{_MONTHS.index(time['month'].lower()) + 1}-{date[:2].strip('- ')}"
    first, second, third = map(int, re.split(r"[-/.]", date))
    if date[:4].isdigit():
        year, month, day = first, second, third
    else:
        year = third if third > 99 else 2000 + third
        day, month = (first, second) if is_day_first or "." in date else (second, first)
    hours, minutes = int(time["hours"] or 0), int(time["minutes"] or 0)
    if time["half"]:
        hours = hours % 12 + (12 if time["half"].upper() == "PM" else 0)
    if time["zone"]:
        hours -= int(time["zone"])
        minutes -= int(time["zone"][0] + time["zone_minutes"])
    seconds = float((time["seconds"] or "0").replace(",", "."))
    try:
        return datetime(year, month, day) + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except (ValueError, OverflowError):
        return None
