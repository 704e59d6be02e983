"""Split text into words, and say what each one means.

A word is looked up in the lists here, which hold the market's own shorthand, and then in the CLDR's
English. Only a word that is still unknown loads the other languages.
"""

import re
from functools import cache, lru_cache
from typing import Any, NamedTuple

from lendjax.reading.cells.cldr import CODES, Meaning, folded, vocabulary

LONGEST = 300
UNITS = ("scale", "currency", "percent")
SCALES: dict = {
    1.0: "one ones unit units",
    1e1: "ten tens 十 십",
    1e2: "hundred hundreds 百 백",
    1e3: "thousand k th ths thd tsd thou thous milliers",
    1e5: "lakh lakhs lac lacs",
    1e6: "mn m mm mln mill mil",
    1e7: "crore crores",
    1e9: "bn b bln bil mds",
    1e12: "tn trn",
}
RATES: dict = {1.0: "percent pct pc pp pcpa", 0.01: "bp bps", 100.0: "fractions fraction decimal"}
_SIGNS: dict = {
    "$": "$ dollar dollars",
    "USD": "us$",
    "CAD": "c$",
    "GBP": "pounds sterling",
    "¥": "¥",
}
_SIGNS |= {"CNY": "yuan rmb renminbi", "Rs": "rs rupees", "kr": "kr kronor kroner", "KRW": "won"}
_SHARED = {"$": "dollars pesos", "¥": "yen yuan", "kr": "kronor kroner kronur", "Rs": "rupees"}
_LINKS = ("in", "of", "en", "de", "d", "em", "w", "в", "us", "a", "as", "x", "×")
_OWN: dict[str, tuple] = {code.lower(): ("currency", code) for code in CODES - {"ALL"}}
_OWN |= dict.fromkeys(_LINKS, ("link", None))
_OWN |= dict.fromkeys(("bill", "min", "real", "tri"), (None, None))  # units only outside English
for _kind, _names in zip(UNITS, (SCALES, _SIGNS, RATES), strict=True):
    _OWN |= {word: (_kind, value) for value, text in _names.items() for word in text.split()}

CURRENCY = "|".join([*sorted(CODES), "(?:US|CA|HK|NZ|[ACR])?[$]|[€£¥￥₠-⃀]|zł|Kč|kr[.]?"])
_CODE, _SHORT = "|".join([*CODES, "kr"]).lower(), "k|m[nmd]?|bn?"
_SPELLINGS = (
    (r"\b(b\.? ?p|p\.?b|б\.? ?п|p(oint|unto)s? (de )?bas\w+)\b", " bp "),
    (r"\bbasis[ -]?(points?|pts?|punkten?)", " bp "),
    (r"(\bper ?cent(ages?)?\b|%)([ -]points?)?|\bp\.p\b", " percent "),
    (r"\bper (annum|year)|\b[ap]\. ?a\b|\bact/36[05]|euro.?area|\btop \d+|\bo/n\b", " "),
    (r"(?<=percent) +([ap]\.?[dmq]|mom)\b|\bpcm\b|/ ?(day|week|month|mo|quarter)\b", " per month "),
    (r"\b(week|month|quarter)ly\b|\bdaily\b", lambda found: found[1] or "day"),
    (r"(bps?|percent) +(?:over|above) .*", r"\1"),
    (r"\bper mille?\b", " ‰ "),
    (r"\b(?:10\^|1e\+?)([0-9]{1,2})\b", lambda found: "1" + "0" * int(found[1])),
    (r"\b(x|[a-z]{3})(1?000)|\b(10+)(?=[kmb]n?\b)", r"\1 \2\3 "),
    (r"\b([2-9]|12) ([dwmy])\b", r"\1\2"),  # a tenor
    (r"\bt(?=€|(eur|chf|usd|kr)\b)", "k "),
    (rf"\b(?!mars|mall|kron|mlrd)(?:({_SHORT})({_CODE})|({_CODE})({_SHORT}))\b", r"\1\3 \2\4"),
)
_SIGN = "€£¥₠-⃀‰‱×"
_WORD = re.compile(
    rf"(?:us|ca|hk|nz|\b[acr])?\$|[{_SIGN}]|(?:(?<=\d)\.(?=\d)|[^\s.,;:/'’\"()\[\]{_SIGN}$*–-])+"
)
# English that says something other than a unit: of what, of when, and of which scenario.
_REMARKS = re.compile(
    r"(budget|demand|limit|cost|amount|value|figure|exposure|line|loan|claim|asset|fund|reserve|"
    r"deposit|rate|level|change|bank|spread|market|lender|borrower)s?|cash|credit|lent|sold|bought|"
    r"interbank|gross|net|total|all|max(imum)?|overnight|average|avg|mean|end|eop|period|date|raw|"
    r"data|actual|current|synthetic|new|old|high|low|base(line)?|stress|adverse|scenario|not|na|"
    r"floor|lower|upper|bound|target|range|policy|repo|lombard|annual|pa|per|discount|force|effect|"
    r"place|hand|vault|at|the|for|to|on|and|domestic|foreign|equivalent|country|amt|dfedtar[lu]|"
    r"[a-z]{3,}(ed|(?<!ill)ing|ity|ities|[ts]ions?|(?<!sema)nal|[ae]nc(y|es?)|able|ly|party)|"
    r"[iv]+|\d+[dwy]|([2-9]|12)m|(19|20)\d\d(q[1-4])?|q[1-4]|\d\d?\.\d\d?\.\d{4}|"
    r"(?!x)[a-z]{1,5}\d{2,}"
)
# These name a unit only where one is expected, since they are also ordinary words.
_SHAKY = re.compile(
    r"(?!mn|bn|tn|mm|bp|kr)[a-z]{1,2}|[1-9][0-9]*|decimal|ones?|units?|tens?|bio|mile|top|try|cup|"
    r"mad|pen|sos|bob|gel|mop|ron|sit|dem|ats|std|won"
)
_UNSPACED = re.compile("[\u0e00-\u0e7f\u2e80-\ud7ff]")  # Thai, Chinese, Japanese and Korean


class Word(NamedTuple):
    text: str
    kind: str | None = None  # one of `UNITS`, link or remark; `None` if it is not understood
    value: Any = None  # for any other word than a unit, the period that it may name
    firm: bool = False  # whether it can only be a part of a unit


def ungrouped(text: str) -> str:
    return re.sub(r"(?<=[01])[,.'’ ](?=000)", "", text)


@lru_cache(4096)
def words(text: str, world: bool = True) -> tuple[Word, ...]:
    """The words of `text`, of which one may be "Swiss francs". Without `world`, all is English."""
    plain = re.sub(r"\b[A-Z]\w*(?:\.[A-Z0-9_]+){4,}", " ", text[:LONGEST])  # a series' key
    plain = re.sub(r"\b(GBp|USd|EUr|ILs)\b", "cents", plain)  # as traders write hundredths
    plain = ungrouped(" ".join(folded(re.sub(r"_|(?<=\w[a-z]{2})(?=[A-Z])", " ", plain)).split()))
    for pattern, spelling in _SPELLINGS:
        plain = re.sub(pattern, spelling, plain)  # type: ignore[call-overload]
    if world and all(word.kind or len(word.text.encode()) == 1 for word in words(text, False)):
        return words(text, False)
    if world and _UNSPACED.search(plain):  # a unit ends a name, as in 運用額十億円
        unit = _unspaced_units()
        ending = rf"(({unit}){{2,}}|[千万萬億亿元円])(?!\w)"
        plain = re.sub(ending, lambda found: re.sub(unit, r" \g<0>", found[0]), plain)
    tokens, found = _WORD.findall(plain), []
    while tokens:
        runs = (_word(" ".join(tokens[:n]), world) for n in (3, 2))
        found.append(next((word for word in runs if word.kind), _word(tokens[0], world)))
        tokens = tokens[len(found[-1].text.split()) :]
    return tuple(found)


@cache
def _unspaced_units() -> str:
    known = filter(_UNSPACED.match, sorted([*_OWN, *vocabulary(True)], key=len, reverse=True))
    return "|".join(re.escape(text) for text in known if _word(text, True).kind in UNITS)


@lru_cache(2**15)
def _word(text: str, world: bool) -> Word:
    firm = not _SHAKY.fullmatch(text)
    if found := re.fullmatch(r"(?:1(0{0,15})|((?:000){1,4}))s?", text):
        return Word(text, "scale", 10.0 ** len(found[1] or found[2] or ""), firm)
    if (own := _OWN.get(text)) and not (world and text == "mil"):  # elsewhere often a thousand
        return Word(text, own[0], own[1], firm and own[0] in UNITS)
    # A single letter has too many meanings to be looked up, and a number has none.
    if (remark := _REMARKS.fullmatch(text)) or re.fullmatch(r"[a-zα-я]|[\d. ]+", text):
        return Word(text, "remark" if remark else None)
    meanings = (english := _meanings(text, False)) or (_meanings(text, True) if world else {})
    units = [meaning for meaning in meanings if meaning[0] in UNITS]
    if units and all(kind == "currency" for kind, _ in units):
        firm = not re.fullmatch("(?!euro|yen)[a-zа-я]+", text)  # "mark" and "sol" are words too
        return Word(text, "currency", text if units[1:] else units[0][1], firm)
    if units:  # one with several meanings is a scale of unknown size
        return Word(text, "scale") if units[1:] else Word(text, *units[0], firm)
    # A short word for a month or a period, such as "oku", may well be another language's unit.
    known = meanings and (english or len(text) > 4)
    periods = [value for kind, value in meanings if kind == "period"]
    return Word(text, "remark" if known else None, min(periods, default=None))


def _meanings(text: str, world: bool) -> dict[Meaning, set[str]]:
    """What the CLDR has for a word. A long word for a number may have an ending."""
    known = vocabulary(world)
    stems = (known.get(text[:-k], {}) for k in range(1, 4 if world else 2) if len(text) - k > 5)
    return known.get(text) or next((x for x in stems if x and min(x)[0] == "scale"), {})


def period_of(text: str) -> str | None:
    """The period, such as "quarter", if `text` is a word for one and nothing more."""
    said = words(text)
    return said[0].value if len(said) == 1 and said[0].kind not in UNITS else None


def codes(currency: str) -> set[str]:
    """The currencies that a code, a sign or a word such as "pesos" may stand for."""
    names = _SHARED.get(currency, "" if currency in CODES else currency).split()
    meanings = (x for name in names for x in _meanings(name, False) or _meanings(name, True))
    return {currency} | {value for kind, value in meanings if kind == "currency"}


def false_friend(text: str, other: str) -> str | None:
    """A scale in `text` that has several sizes, or another one in the language of `other`."""
    scales = [word.text for word in words(other) if word.kind == "scale"]
    foreign = [word for word in scales if not _word(word.split()[-1], False).kind]
    locales = {x for word in foreign for own in _meanings(word, True).values() for x in own}
    locales |= {"sv"} if re.search(r"(?i)\btn (kr|sek)\b", text) else set()  # there a thousand
    for word in (w for w in words(text) if w.kind == "scale" and w.text not in scales):
        meanings = _meanings(word.text, True).items() if locales else ()
        sizes = {size for (kind, size), own in meanings if kind == "scale" and own & locales}
        if not word.value or (sizes and word.value not in sizes):
            return word.text
    return None
