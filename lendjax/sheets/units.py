"""Units as people write them: `EUR mn`, `$000s`, `in thousands`, `bp`."""

import re
from typing import NamedTuple

CODES = [
    "EUR",
    "USD",
    "GBP",
    "CHF",
    "JPY",
    "CAD",
    "AUD",
    "CNY",
    "INR",
    "SEK",
    "NOK",
    "DKK",
    "PLN",
    "CZK",
    "HUF",
    "BRL",
    "NZD",
    "HKD",
    "SGD",
    "MXN",
    "ZAR",
    "KRW",
    "RUB",
    "RON",
    "BGN",
    "ISK",
    "ILS",
    "IDR",
    "THB",
    "MYR",
    "TRY",
]
SIGNS = {"€": "EUR", "£": "GBP", "US$": "USD", "¥": "JPY", "￥": "JPY", "₹": "INR", "zł": "PLN"}
SIGNS |= {"CA$": "CAD", "C$": "CAD", "A$": "AUD", "HK$": "HKD", "NZ$": "NZD", "R$": "BRL"}
SIGNS |= {"Kč": "CZK", "₩": "KRW", "₽": "RUB", "₺": "TRY", "$": "$", "kr": "kr", "kr.": "kr"}
_SHARED_SIGNS = {"$": "USD CAD AUD NZD HKD SGD MXN", "kr": "SEK NOK DKK ISK"}

_SCALES = {
    1e3: "k th ths thd tsd thou thous thousand thousands tausend milliers 000 000s 1000 1000s",
    1e5: "lakh lakhs",
    1e6: "m mm mn mln mil mill mio million millions millionen millones",
    1e7: "crore crores",
    1e9: "b bn bln bil mrd mld md mds billion billions milliard milliards milliarden",
    1e12: "tn trn trillion trillions",
}
_SCALE_NAMES = {1e3: "thousand", 1e5: "lakh", 1e6: "mn", 1e7: "crore", 1e9: "bn", 1e12: "tn"}
_RATES = {
    1.0: "% percent pct pc pp percentage prozent",
    0.01: "bp bps basis",
    100.0: "fraction decimal",
}
_FILLERS = {"in", "of", "en", "de", "per", "annum", "year", "p.a", "pa", "point", "points", "us"}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_WORD = re.compile(r"(?:us|ca|hk|nz|(?<![^\W_])[acr])?\$|[€£¥￥₹₩₽₺%]|[^\s_,;:/'’€£¥￥₹₩₽₺%$-]+")
_LONGEST = 300


class Unit(NamedTuple):
    scale: float | None = None
    currency: str | None = None
    percent: float | None = None  # how many percent one of it is

    def __bool__(self) -> bool:
        return any(part is not None for part in self)

    def __str__(self) -> str:
        rate = {1.0: "percent", 0.01: "bp", 100.0: "fractions", None: None}[self.percent]
        return " ".join(filter(None, (self.currency, _SCALE_NAMES.get(self.scale or 1), rate)))

    def clashes(self, other: "Unit") -> bool:
        return not same_currency(self.currency, other.currency) or any(
            a is not None and b is not None and a != b
            for a, b in zip(self[::2], other[::2], strict=True)
        )

    def __or__(self, other: "Unit") -> "Unit":
        return Unit(*(b if a is None else a for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


_MEANINGS = {word: Unit(scale=scale) for scale, words in _SCALES.items() for word in words.split()}
_MEANINGS |= {word: Unit(percent=size) for size, words in _RATES.items() for word in words.split()}
_MEANINGS |= {code.lower(): Unit(currency=code) for code in CODES}
_MEANINGS |= {sign.lower(): Unit(currency=code) for sign, code in SIGNS.items()}
_MEANINGS |= {w: Unit(currency=c) for w, c in (("euro", "EUR"), ("euros", "EUR"), ("dollars", "$"))}
_MEANINGS |= {
    glued: Unit(scale, code)
    for code in CODES
    for word, scale in (("k", 1e3), ("m", 1e6), ("mn", 1e6), ("mm", 1e6), ("bn", 1e9), ("b", 1e9))
    for glued in (code.lower() + word, word + code.lower())
}
_MEANINGS["teur"] = Unit(1e3, "EUR")
# These are also ordinary words, or parts of names such as `loans_3_m`.
_SHAKY = {"k", "m", "b", "th", "md", "pc", "pp", "try", "ron", "basis", "decimal", "000", "1000"}


def same_currency(one: str | None, other: str | None) -> bool:
    if one is None or other is None or one == other:
        return True
    return other in _SHARED_SIGNS.get(one, "") or one in _SHARED_SIGNS.get(other, "")


def _words(text: str) -> list[str]:
    text = re.sub(r"\b1[,. ]000\b", "1000", text.casefold()).replace("per cent", "percent")
    return [word.rstrip(".") or word for word in _WORD.findall(text)]


def _joined(words: list[str]) -> Unit | None:
    """The unit that all of `words` spell together."""
    unit = Unit()
    for word in (word for word in words if word not in _FILLERS):
        meaning = _MEANINGS.get(word)
        if meaning is None or unit.clashes(meaning) or (unit.scale and meaning.scale):
            return None
        unit |= meaning
    return unit or None


def parse(text: str) -> Unit | None:
    """The unit that `text` is, with nothing else in it."""
    words = _words(re.sub(r"[()\[\]]", " ", text)) if len(text) < _LONGEST else []
    return None if words == ["b"] else _joined(words)  # that is the mark of a footnote


def _within(words: list[str]) -> Unit:
    """The first run of unit words that could not be ordinary words."""
    for start in range(len(words)):
        for stop in range(min(start + 6, len(words)), start, -1):
            run = words[start:stop]
            if (unit := _joined(run)) and _is_firm(run):
                return unit
    return Unit()


def _is_firm(words: list[str]) -> bool:
    return not set(words) <= _SHAKY | _FILLERS or words[-2:-1] == ["basis"]


def split(header: str) -> tuple[str, Unit]:
    """A header without its brackets and its unit, and that unit."""
    if len(header) >= _LONGEST:
        return header, Unit()
    unit = Unit()
    for inner in _BRACKETS.findall(header):
        unit |= parse(inner) or _within(_words(inner))
    words = _words(_BRACKETS.sub(" ", header))
    for start in range(1, len(words)):
        if (tail := _joined(words[start:])) and _is_firm(words[start:]):
            return " ".join(words[:start]), unit | tail
    return " ".join(words), unit


def remark(header: str) -> str | None:
    """What a header adds in brackets, if that is no unit that is known here."""
    found = _BRACKETS.findall(header[:_LONGEST])
    return found[-1].casefold() if found and not split(header)[1] else None


def in_title(title: str) -> Unit:
    """The unit of amounts that a title states, as in "Liquidity, EUR millions"."""
    found = set()
    for phrase in re.split(r"[\n,;:()\[\]\"]| (?=in )", title[: 10 * _LONGEST]):
        if (unit := parse(phrase)) and unit.scale and _is_firm(_words(phrase)):
            found.add(unit)
    return found.pop() if len(found) == 1 else Unit()
