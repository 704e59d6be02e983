"""Dates as people type them."""

import datetime
import re
from functools import lru_cache

import numpy as np
import pandas as pd

from lendjax.reading.cells.table import Table
from lendjax.reading.formats.sheet import BUSINESS, EXCEL, STATA, UNKNOWN
from lendjax.reading.patterns import among, whole

_MONTHS = (
    "jan|janv|jän", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_TIME = re.compile(r"[T ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[/.年-] ?(\d\d?)[/.月-] ?|[/-](?=\d\d)|[ -]?m)(\d\d?)[.日]?")
NO_DATE = "is not a date. Write it as 2016-06-30"
_ORDERS = ("dmy", "mdy")
_LONGEST = 100


@lru_cache(2**15)
def readings(text: str, epoch: str | None = EXCEL) -> tuple[pd.Period | None, ...]:
    """The day or longer period that `text` names, in each of the two orders of day and month.

    Serial numbers count from `epoch`, if any.
    """
    if len(text) > _LONGEST:
        return None, None
    text = _WEEKDAY.sub("", _TIME.sub("", text.strip())).casefold()
    if found := re.fullmatch(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)", text):
        first, second, year = int(found[1]), int(found[3]), _year(found[4])
        by_day, by_month = _period(year, second, first), _period(year, first, second)
        return by_day, None if found[2] == "." and by_day else by_month  # dots: day first
    return (_unambiguous(text, epoch),) * 2


def _unambiguous(text: str, epoch: str | None) -> pd.Period | None:
    if re.fullmatch(r"\d{5}", text):
        return _serial(int(text), epoch)
    if found := re.fullmatch(r"(\d{4})(?:-?a1|(\d\d)(\d\d)?)?", text):
        return _period(*map(int, filter(None, found.groups()))) if "18" < text < "21" else None
    if found := _YEAR_FIRST.fullmatch(text):
        return _period(*map(int, filter(None, found.groups())))
    if found := re.fullmatch(r"(\d{1,2})[/.-](\d{4})", text):
        return _period(int(found[2]), int(found[1]))
    text = re.sub(r"^([qh]\d)[ -]?(\d{4})$", r"\2\1", text)
    if found := re.fullmatch(r"(\d{4})[ -]?([qsh]|(?<=-)[twd])(\d{1,3})", text):
        return _part_of_year(int(found[1]), found[2], int(found[3]))
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text)
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    word = words[0] if len(words) == 1 else ""
    months = [k for k, name in enumerate(_MONTHS, 1) if re.match(name, word)]
    if months and len(numbers) == 1 and len(numbers[0]) == 4:
        return _period(int(numbers[0]), months[0])
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _period(_year(year), months[0], int(day))
    return None


def _serial(days: int, epoch: str | None) -> pd.Period | None:
    """The day of a serial number. Excel and Stata count from different days.

    A small number could be either Excel's before 1980 or Stata's before 2040, so the kind of file
    decides.
    """
    if epoch in (STATA, UNKNOWN) and days <= 29_220:
        return pd.Period(STATA, "D") + days if epoch else None
    known = epoch is not None and 20_000 < days < 80_000
    return pd.Period(EXCEL if epoch in (STATA, UNKNOWN) else epoch, "D") + days if known else None


def _part_of_year(year: int, kind: str, number: int) -> pd.Period | None:
    """SDMX's quarters, semesters, trimesters, ISO weeks and days, and Stata's half years."""
    if months := {"q": 3, "s": 6, "h": 6, "t": 4}.get(kind):
        first = _period(year, months * (number - 1) + 1)
        return first and first.asfreq(f"{months}M", "start")
    if not (first := _period(year, 1, 4 if kind == "w" else 1)):
        return None
    day = first + (number - 1) * (7 if kind == "w" else 1)
    if kind == "w":
        return day.asfreq("W") if (day + 3 - day.day_of_week).year == year else None
    return day if day.year == year else None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= 69 else 2000)


def _period(year: int, month: int | None = None, day: int | None = None) -> pd.Period | None:
    if not 1600 <= year <= 2200:
        return None
    try:
        first = datetime.date(year, 1 if month is None else month, 1 if day is None else day)
    except (ValueError, OverflowError):
        return None
    return pd.Period(first, "Y" if month is None else "M" if day is None else "D")


def spans(table: Table, role: str, *, vague: bool = False, hint: str = "") -> pd.DataFrame:
    """Each row's `first` and `last` day. With `vague`, cells that give only a year are marked."""
    order, text = table.context.named.get("date_order"), table.text[role]
    length = table.body.lengths.get(role)
    if length == BUSINESS:
        table.reject(text != "", role, "counts business days. Convert them with Stata's dofb().")
    excel = table.body.epoch in (STATA, UNKNOWN) and whole(text, "[34][0-9]{4}").any()
    meanings: dict = {c: readings(c, EXCEL if excel else table.body.epoch) for c in text.unique()}
    unknown = [cell for cell, both in meanings.items() if not any(both)]
    years = {c: y[0] for c in unknown if vague and (y := re.search(r"\b(1[89]|20)[0-9]{2}\b", c))}
    meanings |= {cell: readings(year) for cell, year in years.items()}
    table.reject(among(text, unknown) & ~among(text, years), role, f"{NO_DATE}{hint}.")
    unfit = [[cell for cell, both in meanings.items() if not both[k]] for k in (0, 1)]
    if order is None and not any(unfit):
        vary = among(text, [cell for cell, (dmy, mdy) in meanings.items() if dmy != mdy])
        remedy = 'Say whether the day or the month comes first, with `date_order="dmy"` or "mdy".'
        table.reject(vary, role, f"is ambiguous. {remedy}")
    k = _ORDERS.index(order) if order else int(len(unfit[1]) < len(unfit[0]))
    problem = f"is not in the order {_ORDERS[k]}. Write dates one way."
    table.reject(among(text, unfit[k]), role, problem)
    periods = [both[k].asfreq(length, "start") if length else both[k] for both in meanings.values()]
    days = [[_day(period, "start"), _day(period, "end")] for period in periods]
    frame = pd.DataFrame(np.array(days), list(meanings), ["first", "last"])
    return frame.loc[text].set_axis(text.index).assign(vague=among(text, years))


def first_days(cells: pd.Series, epoch: str | None) -> pd.Series:
    """The first day of each cell's period, in the order of day and month that fits most cells."""
    both = {cell: readings(cell, epoch) for cell in cells.unique()}
    orders = [{cell: _day(x[k], "start") for cell, x in both.items() if x[k]} for k in (0, 1)]
    return cells.astype(object).map(max(orders, key=len)).astype("datetime64[us]")


def one_date(value: object, order: str | None) -> np.datetime64:
    """The day that the option `date` names."""
    both = readings(str(value))
    found = {both[_ORDERS.index(order)]} - {None} if order else set(both) - {None}
    if len(found) != 1:
        problem = "ambiguous" if found else "not a date"
        raise ValueError(f'`date` "{value}" is {problem}. Write it as 2016-06-30.')
    return _day(found.pop(), "end")


def _day(period: pd.Period, which: str) -> np.datetime64:
    """A period's first or last day. This avoids pandas' timestamps, which start in 1677."""
    return np.datetime64(period.asfreq("D", which).ordinal, "D").astype("datetime64[us]")
