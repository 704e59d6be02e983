"""The words for numbers, rates, currencies, periods and months in the Unicode CLDR, from Babel."""

import pickle
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

from babel import localedata
from babel.core import get_global

Meaning = tuple[str, Any]  # such as ("scale", 1e6)

_USED = get_global("territory_currencies")
CODES = {code for own in _USED.values() for code, _, end, _ in own if not end or end[0] >= 1999}
_MAJOR = ("CHF", "CNY", "EUR", "GBP", "JPY", "USD")
_RATES = {"percent": 1.0, "permille": 0.1, "permyriad": 0.01}
_UNITS: dict[str, Meaning] = {f"concentr-{x}": ("percent", size) for x, size in _RATES.items()}
_UNITS |= {f"duration-{x}": ("period", x) for x in ("day", "week", "month", "quarter", "year")}


def folded(text: str) -> str:
    """`text` in lower case, without accents or full-width forms."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold()))
    return unicodedata.normalize("NFC", bare)


@cache
def vocabulary(world: bool) -> dict[str, dict[Meaning, set[str]]]:
    """Each word's meanings, and the locales in which they hold: English, or those of the world."""
    found: dict = defaultdict(lambda: defaultdict(set))
    for locale, codes in (_official() if world else {"en": _tender(*_USED)}).items():
        # Babel's own loader would keep 100 MB of time zones and the like for good.
        with open(localedata.resolve_locale_filename(locale), "rb") as file:
            entries = _entries(pickle.load(file), codes)
        for text, meaning in entries:
            if word := " ".join(re.sub(r"\{0\}|[-0'./]", " ", folded(text)).split()):
                found[word][meaning].add(locale)
    return dict(found)


def _official() -> dict[str, set[str]]:
    """The languages that are official somewhere, with their own and the major currencies."""
    found: dict = {"de_AT": set(), "en_IN": set(), "pt_PT": set()}  # with words of their own
    for country, languages in get_global("territory_languages").items():
        for locale, facts in languages.items():
            if facts["official_status"] and localedata.exists(locale):
                found.setdefault(locale, set(_MAJOR)).update(_tender(country))
    return found


def _tender(*countries: str) -> set[str]:
    used = (currency for country in countries for currency in _USED.get(country, ()))
    return {code for code, _, end, legal in used if legal and not end}


def _entries(data: dict, codes: set[str]) -> Iterator[tuple[str, Meaning]]:
    for number, pattern in _leaves(data.get("compact_decimal_formats")):
        text = pattern.partition(";")[0]
        yield text, ("scale", int(number) / 10 ** max(text.count("0") - 1, 0))
    for unit, meaning in _UNITS.items():
        yield from ((text, meaning) for _, text in _leaves(data.get("unit_patterns", {}).get(unit)))
    yield from ((text, ("month", month)) for month, text in _leaves(data.get("months")))
    tables = [data.get(f"currency_{part}", {}) for part in ("names", "names_plural", "symbols")]
    # A language puts a noun such as "peso" first or last, and has fewer nouns than adjectives.
    end = min((0, -1), key=lambda k: len({name.split()[k] for name in tables[0].values()}))
    for code in codes:
        for _, name in _leaves(dict(enumerate(table.get(code) for table in tables))):
            noun = name.replace("-", " ").split()[end]
            short = (noun[:3], noun[:4]) if re.match("[а-я]", noun) else ()  # руб., долл.
            yield from ((word, ("currency", code)) for word in (name, noun, *short))


def _leaves(tree: object) -> Iterator[tuple[Any, str]]:
    """Each text among nested dicts, with its key. Narrow forms are too short to tell apart."""
    for key, branch in tree.items() if isinstance(tree, dict) else ():
        if isinstance(text := getattr(branch, "pattern", branch), str):
            yield key, text
        elif key != "narrow":
            yield from _leaves(branch)
