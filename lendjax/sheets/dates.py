"""Dates as people type them."""

import re
from typing import NamedTuple

import pandas as pd

from lendjax.sheets.cells import among
from lendjax.sheets.sheet import Body
from lendjax.sheets.table import Table

_MONTHS = (
    "jan|janv|jän", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_TIME = re.compile(r"[T ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
_ORDERS = ("dmy", "mdy")
_LONGEST = 100


class Readings(NamedTuple):
    """What a text means with the day first, and with the month first."""

    dmy: pd.Period | None
    mdy: pd.Period | None


def readings(text: str, epoch: str = Body.epoch) -> Readings:
    """The day, month, quarter or year that `text` names. Serial numbers count from `epoch`."""
    if len(text) > _LONGEST:
        return Readings(None, None)
    text = _WEEKDAY.sub("", _TIME.sub("", text.strip())).casefold()
    if found := re.fullmatch(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)", text):
        first, second, year = int(found[1]), int(found[3]), _year(found[4])
        by_day, by_month = _period(year, second, first), _period(year, first, second)
        return Readings(by_day, None if found[2] == "." and by_day else by_month)  # dots: day first
    period = _unambiguous(text, epoch)
    return Readings(period, period)


def _unambiguous(text: str, epoch: str) -> pd.Period | None:
    if re.fullmatch(r"\d{5}", text):
        return pd.Period(epoch, "D") + int(text) if 20_000 < int(text) < 80_000 else None
    for pattern in (
        r"(\d{4})(\d\d)(\d\d)",
        r"(\d{4})[/.年-] ?(\d{1,2})[/.月-] ?(\d{1,2})[.日]?",
        r"(\d{4})[/m-]?(\d\d)",
        r"(\d{4})",
    ):
        if found := re.fullmatch(pattern, text):
            return _period(*map(int, found.groups()))
    if found := re.fullmatch(r"(\d{1,2})[/.-](\d{4})", text):
        return _period(int(found[2]), int(found[1]))
    if found := re.fullmatch(r"(\d{4})[ -]?q([1-4])|q([1-4])[ -]?(\d{4})", text):
        month = _period(int(found[1] or found[4]), 3 * int(found[2] or found[3]))
        return month and month.asfreq("Q")
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text)
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    months = [
        k for k, name in enumerate(_MONTHS, 1) if len(words) == 1 and re.match(name, words[0])
    ]
    if months and len(numbers) == 1 and len(numbers[0]) == 4:
        return _period(int(numbers[0]), months[0])
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _period(_year(year), months[0], int(day))
    return None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= 69 else 2000)


def _period(year: int, month: int | None = None, day: int | None = None) -> pd.Period | None:
    if not 1800 <= year <= 2200:
        return None
    try:
        stamp = pd.Timestamp(year, 1 if month is None else month, 1 if day is None else day)
    except (ValueError, OverflowError):
        return None
    return stamp.to_period("Y" if month is None else "M" if day is None else "D")


def dates(table: Table, role: str, order: str | None, *, end: bool, hint: str = "") -> pd.Series:
    """A column of days; a longer period gives its last day if `end`, else its first."""
    text = table.text[role]
    meanings = {cell: readings(cell, table.body.epoch) for cell in text.unique()}

    def where(cells: list[str]) -> pd.Series:
        return among(text, cells)

    unknown = [cell for cell, both in meanings.items() if not any(both)]
    table.reject(where(unknown), role, f"is not a date. Write it as 2016-06-30{hint}.")
    unfit = {o: [cell for cell, both in meanings.items() if not getattr(both, o)] for o in _ORDERS}
    if order is None and not any(unfit.values()):
        table.reject(
            where([cell for cell, both in meanings.items() if both.dmy != both.mdy]),
            role,
            "is ambiguous: the day or the month may come first. "
            "Say which with --date-order dmy or --date-order mdy.",
        )
    order = order or min(_ORDERS, key=lambda o: len(unfit[o]))
    table.reject(where(unfit[order]), role, f"is not in the order {order}. Write dates one way.")
    return text.map({cell: _day(getattr(both, order), end) for cell, both in meanings.items()})


def from_parts(table: Table) -> pd.Series:
    """The first day that each row's `year` and its `month` or `quarter`, and any `day`, name."""
    years = table.text["year"].mask(table.blank("year")).ffill().fillna("")  # often written once
    if "quarter" in table.headers:
        role, text = "quarter", years + "-q" + table.text["quarter"].str.lstrip("Qq")
    else:
        role, months = "month", table.text["month"].str.replace(r"^[Mm](\d)", r"\1", regex=True)
        days = table.text["day"] if "day" in table.headers else "1"
        text = years + "-" + months + "-" + days
    periods = {cell: readings(cell).dmy if cell[:4].isdecimal() else None for cell in text.unique()}
    unknown = among(text, [cell for cell, period in periods.items() if period is None])
    table.reject(unknown, role, "does not make a date with the rest of its row.")
    return text.map({cell: _day(period, False) for cell, period in periods.items()})


def one_date(value: object, order: str | None) -> pd.Timestamp:
    """The day that `--date` names."""
    both = readings(str(value))
    options = {getattr(both, order)} if order else set(both)
    periods = [period for period in options if period]
    if len(periods) != 1:
        problem = "ambiguous" if periods else "not a date"
        raise ValueError(f'--date "{value}" is {problem}. Write it as 2016-06-30.')
    return _day(periods[0], True)


def _day(period: pd.Period, end: bool) -> pd.Timestamp:
    return period.end_time.normalize() if end else period.start_time
