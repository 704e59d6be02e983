"""Dates as people type them."""

import datetime
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.sheets.cells import among, whole
from lendjax.sheets.sheet import BUSINESS, EXCEL, STATA, UNKNOWN
from lendjax.sheets.table import Table

_MONTHS = (
    "jan|janv|jän", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_TIME = re.compile(r"[T ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
NO_DATE = "is not a date. Write it as 2016-06-30"
_ORDERS = ("dmy", "mdy")
_LONGEST = 100
SAMPLE = 50  # the cells that show whether a column holds dates


class Readings(NamedTuple):
    """What a text means with the day first, and with the month first."""

    dmy: pd.Period | None
    mdy: pd.Period | None


@lru_cache(2**15)
def readings(text: str, epoch: str | None = EXCEL) -> Readings:
    """The day or longer period that `text` names. Serial numbers count from `epoch`, if any."""
    if len(text) > _LONGEST:
        return Readings(None, None)
    text = _WEEKDAY.sub("", _TIME.sub("", text.strip())).casefold()
    if found := re.fullmatch(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)", text):
        first, second, year = int(found[1]), int(found[3]), _year(found[4])
        by_day, by_month = _period(year, second, first), _period(year, first, second)
        return Readings(by_day, None if found[2] == "." and by_day else by_month)  # dots: day first
    period = _unambiguous(text, epoch)
    return Readings(period, period)


def _unambiguous(text: str, epoch: str | None) -> pd.Period | None:
    if re.fullmatch(r"\d{5}", text):
        return _serial(int(text), epoch)
    if found := re.fullmatch(r"(\d{4})(?:-?a1|(\d\d)(\d\d)?)?", text):
        return _period(*map(int, filter(None, found.groups()))) if "18" < text < "21" else None
    if found := re.fullmatch(
        r"(\d{4})(?:[/.年-] ?(\d\d?)[/.月-] ?|[/-](?=\d\d)|[ -]?m)(\d\d?)[.日]?", text
    ):
        return _period(*map(int, filter(None, found.groups())))
    if found := re.fullmatch(r"(\d{1,2})[/.-](\d{4})", text):
        return _period(int(found[2]), int(found[1]))
    text = re.sub(r"^([qh]\d)[ -]?(\d{4})$", r"\2\1", text)
    if found := re.fullmatch(r"(\d{4})[ -]?([qsh]|(?<=-)[twd])(\d{1,3})", text):
        return _part_of_year(int(found[1]), found[2], int(found[3]))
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


def _serial(days: int, epoch: str | None) -> pd.Period | None:
    """Excel's counts before 1980 are Stata's before 2040, so only the kind of file tells which."""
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


def is_part(text: str) -> bool:
    """Whether `text` could number or name a period, as `3`, `Q1`, `FY19`, `Mar` and `1 Jul.` do."""
    named = readings(f"{text} 2020", None).dmy or readings(f"{text}2020", None).dmy
    return bool(named or re.fullmatch(r"[^\W\d]{0,4}[ _-]?[0-9]{1,5}|[0-9]{4}[/-][0-9]+", text))


def counts_rows(header: str, cells: list[str]) -> bool:
    """Whether a column is the index that pandas and R write in front."""
    first = int(cells[0] == "1")
    return header == "column 1" and cells == [str(first + k) for k in range(len(cells))]


def days_named(text: str, epoch: str, serial: bool = True) -> set[pd.Period]:
    return {day for day in readings(text, epoch if serial else None) if day and day.freqstr == "D"}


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
    """Each row's `first` and `last` day. If allowed, a date is `vague` but for its year."""
    order, text = table.reading.named.get("date_order"), table.text[role]
    length = table.body.lengths.get(role)
    if length == BUSINESS:
        table.reject(text != "", role, "counts business days. Convert them with Stata's dofb().")
    excel = table.body.epoch in (STATA, UNKNOWN) and whole(text, "[34][0-9]{4}").any()
    meanings = {c: readings(c, EXCEL if excel else table.body.epoch) for c in text.unique()}

    def where(cells: Iterable[str]) -> pd.Series:
        return among(text, cells)

    unknown = [cell for cell, both in meanings.items() if not any(both)]
    years = {c: y[0] for c in unknown if vague and (y := re.search(r"\b(1[89]|20)[0-9]{2}\b", c))}
    meanings |= {cell: readings(year) for cell, year in years.items()}
    table.reject(where(unknown) & ~where(years), role, f"{NO_DATE}{hint}.")
    unfit = {o: [cell for cell, both in meanings.items() if not getattr(both, o)] for o in _ORDERS}
    if order is None and not any(unfit.values()):
        table.reject(
            where([cell for cell, both in meanings.items() if both.dmy != both.mdy]),
            role,
            "is ambiguous: the day or the month may come first. "
            'Say which with `date_order="dmy"` or `date_order="mdy"`.',
        )
    order = order or min(_ORDERS, key=lambda o: len(unfit[o]))
    table.reject(where(unfit[order]), role, f"is not in the order {order}. Write dates one way.")
    found = {cell: getattr(both, order) for cell, both in meanings.items()}
    if length:
        found = {cell: day.asfreq(length, "start") for cell, day in found.items()}
    return _spans(text, found).assign(vague=where(years))


def _spans(text: pd.Series, periods: dict[str, pd.Period]) -> pd.DataFrame:
    days = np.array([[_day(p, False), _day(p, True)] for p in periods.values()])
    frame = pd.DataFrame(days, list(periods), ["first", "last"])
    return frame.loc[text].set_axis(text.index).assign(vague=False)


def from_parts(table: Table) -> pd.DataFrame:
    """The span that each row's `year` and its `month` or `quarter`, and any `day`, name."""
    years = table.text["year"].mask(table.blank("year")).ffill().fillna("")  # often written once
    if "quarter" in table.headers:
        role, text = "quarter", years + "-q" + table.text["quarter"].str.lstrip("Qq")
    else:
        role, months = "month", table.text["month"].str.replace(r"^[Mm](\d)", r"\1", regex=True)
        months = months.mask(whole(months, "[0-9]"), "0" + months)
        text = years + "-" + months + ("-" + table.text["day"] if "day" in table.headers else "")
    found = {cell: readings(cell).dmy if cell[:4].isdecimal() else None for cell in text.unique()}
    unknown = among(text, [cell for cell, period in found.items() if period is None])
    table.reject(unknown, role, "does not make a date with the rest of its row.")
    return _spans(text, found)


def one_date(value: object, order: str | None) -> np.datetime64:
    """The day that `date` names."""
    both = readings(str(value))
    options = {getattr(both, order)} if order else set(both)
    found = [period for period in options if period]
    if len(found) != 1:
        problem = "ambiguous" if found else "not a date"
        raise ValueError(f'`date` "{value}" is {problem}. Write it as 2016-06-30.')
    return _day(found[0], True)


def _day(period: pd.Period, end: bool) -> np.datetime64:
    """Without pandas' nanoseconds, which start in 1677."""
    day = period.asfreq("D", "end" if end else "start")
    return np.datetime64(day.ordinal, "D").astype("datetime64[us]")
