"""Dates as people type them."""

import datetime
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from lendjax.reading.cells.cldr import folded, vocabulary
from lendjax.reading.cells.table import Table
from lendjax.reading.cells.words import period_of
from lendjax.reading.formats.sheet import BUSINESS, EXCEL, STATA, UNKNOWN
from lendjax.reading.patterns import among, whole

_TIME = re.compile(r"[T ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[/.-] ?(\d\d?)[/.-] ?|[/-](?=\d\d)|[ -]?m)(\d\d?)\.?")
_EASTERN = re.compile(r"[年년] ?(\d+)[月월] ?(\d*)[日일]?")
_NAME = re.compile(r"[^\d\s.,/'-]{3,}")
NO_DATE = "is not a date. Write it as 2016-06-30"
ORDERS = ("dmy", "mdy", "ymd")
_LONGEST = 100


@lru_cache(2**15)
def readings(
    text: str, epoch: str | None = EXCEL, order: str | None = None, locales: frozenset = frozenset()
) -> dict[str, pd.Period]:
    """The day or longer period that `text` names, in each order that it allows, or in one `order`.

    Serial numbers count from `epoch`, if any. `locales` settle a month's name with two meanings.
    """
    text = _EASTERN.sub(lambda x: f"-{x[1]:0>2}-{x[2]}".rstrip("-"), _plain(text))
    if not (found := re.fullmatch(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d) ?[грr]?\.?", text)):
        period = _in_figures(text, epoch) or _in_words(text, order, locales)
        return dict.fromkeys([order] if order else ORDERS, period) if period else {}
    first, mark, second, last = found.groups()
    each = {"dmy": _period(_year(last), int(second), int(first))}
    if order or mark != "." or not each["dmy"]:  # nobody puts the month first between dots
        each["mdy"] = _period(_year(last), int(first), int(second))
    each["ymd"] = _period(_year(first), int(second), int(last)) if len(first) == 2 else None
    return {name: period for name, period in each.items() if period and order in (None, name)}


def _plain(text: str) -> str:
    """A cell without its weekday and time of day. One that is too long for a date is empty."""
    return folded(_WEEKDAY.sub("", _TIME.sub("", text.strip()))) if len(text) <= _LONGEST else ""


def _in_figures(text: str, epoch: str | None) -> pd.Period | None:
    if re.fullmatch(r"\d{5}", text):
        return _serial(int(text), epoch)
    compact = "18" < text < "21" and re.fullmatch(r"(\d{4})(?:-?a1|(\d\d)(\d\d)?)?", text)
    if found := compact or _YEAR_FIRST.fullmatch(text):
        return _period(*map(int, filter(None, found.groups())))
    if found := re.fullmatch(r"(\d{1,2})[/.-](\d{4})", text):
        return _period(int(found[2]), int(found[1]))
    text = re.sub(r"^([qh]\d)[ -]?(\d{4})$", r"\2\1", text)
    found = re.fullmatch(r"(\d{4})[ -]?([qsh]|(?<=-)[twd])(\d{1,3})", text)
    return found and _part_of_year(int(found[1]), found[2], int(found[3]))


def _in_words(text: str, order: str | None, locales: frozenset) -> pd.Period | None:
    """A date with a month's name, and perhaps such words as "de" or "года"."""
    text = text.replace("mrz", "mar")  # German Excel's, which the CLDR lacks
    if len(numbers := re.findall(r"\d+", text)) not in (1, 2):
        return None
    names = [name for name in _NAME.findall(text) if _months(name) or period_of(name) != "year"]
    meanings = _months(names[0]) if len(names) == 1 else {}
    if len(months := [k for k, own in meanings.items() if own & locales] or [*meanings]) != 1:
        return None
    if len(numbers) == 1:  # a spreadsheet shows March 2025 as Mar-25
        return _period(_year(numbers[0]), *months) if re.search(r"\d{4}|[-/]\d\d$", text) else None
    year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)
    day, year = numbers[::-1] if year_first else numbers
    return _period(_year(year), months[0], int(day))


@lru_cache(4096)
def _months(name: str) -> dict[int, set[str]]:
    """The months that a word may be, or be short for, each with the locales in which it is."""
    found: dict[int, set[str]] = defaultdict(set)
    for known in map(vocabulary, (False, True)):
        spellings = [name] if name in known else [x for x in known if x.startswith(name)]
        for (kind, month), locales in (item for x in spellings for item in known[x].items()):
            if kind == "month":
                found[month] |= locales
        if found:
            break
    return found


def _locales(cells: Iterable[str]) -> frozenset:
    """The locales that know the most of these dates' words."""
    names = set(_NAME.findall(" ".join(map(_plain, filter(_NAME.search, cells)))))
    counts = Counter(x for name in names for x in set().union(*_months(name).values()))
    return frozenset(x for x, count in counts.items() if count == max(counts.values()))


def _serial(days: int, epoch: str | None) -> pd.Period | None:
    """A small serial may be Excel's before 1980 or Stata's before 2040, so the file decides."""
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
    thursday = day + 3 - day.day_of_week if kind == "w" else day  # which decides a week's year
    return day.asfreq(kind.upper()) if thursday.year == year else None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= 69 else 2000)


def _period(year: int, month: int | None = None, day: int | None = None) -> pd.Period | None:
    try:
        first = datetime.date(year, 1 if month is None else month, 1 if day is None else day)
    except (ValueError, OverflowError):
        return None
    length = "Y" if month is None else "M" if day is None else "D"
    return pd.Period(first, length) if 1600 <= year <= 2200 else None


def spans(table: Table, role: str, *, vague: bool = False, hint: str = "") -> pd.DataFrame:
    """Each row's `first` and `last` day. With `vague`, cells that give only a year are marked."""
    order, text = table.context.named.get("date_order"), table.text[role]
    length = table.body.lengths.get(role)
    if length == BUSINESS:
        table.reject(text != "", role, "counts business days. Convert them with Stata's dofb().")
    excel = table.body.epoch in (STATA, UNKNOWN) and whole(text, "[34][0-9]{4}").any()
    epoch, cells = EXCEL if excel else table.body.epoch, list(text.unique())
    locales = _locales(cells)
    unknown = [cell for cell in cells if not readings(cell, epoch, None, locales)]
    years = {c: y[0] for c in unknown if vague and (y := re.search(r"\b(1[89]|20)[0-9]{2}\b", c))}
    table.reject(among(text, unknown) & ~among(text, years), role, f"{NO_DATE}{hint}.")
    meanings = {cell: readings(years.get(cell, cell), epoch, order, locales) for cell in cells}
    order = order or _order(table, role, meanings)
    unfit = [cell for cell in cells if order not in meanings[cell]]
    table.reject(among(text, unfit), role, f"is not in the order {order}. Write dates one way.")
    periods = [x[order].asfreq(length, "start") if length else x[order] for x in meanings.values()]
    frame = pd.DataFrame({"first": _days(periods, "start"), "last": _days(periods, "end")}, cells)
    whole_span = f"{frame['first'].min():%F} to {frame['last'].max():%F}"
    table.context.summary.append(f"{table.source}: its dates run from {whole_span}.")
    return frame.loc[text].set_axis(text.index).assign(vague=among(text, years))


def _order(table: Table, role: str, meanings: dict[str, dict[str, pd.Period]]) -> str:
    """The only order that the dates allow, or else the only one in which they are sorted."""
    counts = Counter(order for each in meanings.values() for order in each)
    allowed = [order for order in ORDERS if counts[order] == len(meanings)]
    vary = [cell for cell, each in meanings.items() if len({each[x] for x in allowed}) > 1]
    if not vary:
        return max(ORDERS, key=counts.__getitem__)
    days = {x: list(_days((each[x] for each in meanings.values()), "start")) for x in allowed}
    ordered = {tuple(x): order for order, x in days.items() if sorted(x) in (x, x[::-1])}
    options = " or ".join(f'`date_order="{order}"`' for order in allowed)
    problem = f"is ambiguous. Give the order of day, month and year, with {options}."
    table.reject(among(table.text[role], vary) & (len(ordered) != 1), role, problem)
    return ordered.popitem()[1]


def first_days(cells: pd.Series, epoch: str | None) -> pd.Series:
    """The first day of each cell's period, in the order that fits most cells."""
    each = {cell: readings(cell, epoch) for cell in cells.unique()}
    best = max(({cell: x[k] for cell, x in each.items() if k in x} for k in ORDERS), key=len)
    days = pd.Series(_days(best.values(), "start"), [*best])
    return days.reindex(cells).set_axis(cells.index)


def one_date(value: object, order: str | None) -> pd.DatetimeIndex:
    """The day that the option `date` names."""
    found = set(readings(str(value), EXCEL, order).values())
    if len(found) != 1:
        problem = "ambiguous" if found else "not a date"
        raise ValueError(f'`date` "{value}" is {problem}. Write it as 2016-06-30.')
    return pd.DatetimeIndex(_days(found, "end"))


def _days(periods: Iterable[pd.Period], which: str) -> np.ndarray:
    """Each period's first or last day. This avoids pandas' timestamps, which start in 1677."""
    ordinals = [period.asfreq("D", which).ordinal for period in periods]
    return np.array(ordinals, "datetime64[D]").astype("datetime64[us]")
