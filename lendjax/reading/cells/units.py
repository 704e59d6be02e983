"""Parse a unit, such as `EUR mn`, `100 million yen` or `b.p.`.

Words that are not in the lists here become the unit's `doubt`, beside the part that is understood.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import iso4217

_FORMER = "ATS BEF BGN CNH CYP DEM EEK ESP FIM FRF GRD HRK IEP ITL LTL LVL NLG PTE SIT SKK"
CODES = [*filter(None, iso4217.raw_table), *_FORMER.split()]
SIGNS = {"€": "EUR", "£": "GBP", "US$": "USD", "¥": "¥", "￥": "¥", "₹": "INR", "zł": "PLN"}
SIGNS |= {"CA$": "CAD", "C$": "CAD", "A$": "AUD", "HK$": "HKD", "NZ$": "NZD", "R$": "BRL"}
SIGNS |= {"Kč": "CZK", "₩": "KRW", "₽": "RUB", "₺": "TRY", "$": "$", "kr": "kr", "kr.": "kr"}
_SHARED_SIGNS = {"$": "USD CAD AUD NZD HKD SGD MXN", "kr": "SEK NOK DKK ISK", "Rs": "INR PKR LKR"}
_SHARED_SIGNS |= {"¥": "JPY CNY CNH"}
_CURRENCIES = {"EUR": "euro euros", "$": "dollar dollars", "GBP": "pounds sterling", "JPY": "yen"}
_CURRENCIES |= {"CNY": "yuan rmb renminbi", "Rs": "rs rupees", "kr": "kronor kroner", "KRW": "won"}
_SCALES = {
    1.0: "one ones unit units",
    1e1: "ten tens",
    1e2: "hundred hundreds",
    1e3: "thousand k th ths thd tsd thou thous thousands tausend milliers",
    1e5: "lakh lakhs lac lacs",
    1e6: "mn m mm mln mill mio million millions millionen millones",
    1e7: "crore crores",
    1e9: "bn b bln bil mrd mld md mds billion billions milliard milliards milliarden",
    1e12: "tn trn trillion trillions",
}
_RATES = {1.0: "percent % pct pc pp pcpa prozent", 0.01: "bp bps", 0.1: "permille ‰"}
_RATES |= {100.0: "fractions fraction decimal"}
_FILLERS = {"in", "of", "en", "de", "us", "a", "as", "x", "×"}
_SPELLINGS = (
    (r"\bb\. ?p\b\.?|\bbasis[ -]?(?:points?|pts?|punkten?)|\bpoints? de base", " bp "),
    (r"(?:\bper ?cent(?:ages?)?\b|%)(?:[ -]points?)?|\bp\.p\b", " % "),
    (r"\bper (?:annum|year)|\bp\.? ?a\b\.?|\bannual(?:i[sz]ed)?\b|\bact/36[05]|euro.?area", " "),
    (r"(bps?|%) +(?:over|above) .*|\btop [0-9]+", r"\1"),
    (r"\bper mille?\b", " ‰ "),
    (r"\b(?:10\^|1e\+?)([0-9]{1,2})\b", lambda found: "1" + "0" * int(found[1])),
    (r"\b(x|[a-z]{3})(1?000)|\b(10+)(?=[kmb]n?\b)", r"\1 \2\3 "),
)
_WORD = re.compile(r"(?:us|ca|hk|nz|\b[acr])?\$|[€£¥￥₹₩₽₺%‰×]|[^\s,;:/'’()\[\]€£¥￥₹₩₽₺%‰×$*–-]+")
# What headers say besides a unit: of what, of when, and of which scenario.
_REMARKS = re.compile(
    r"(budget|demand|position|limit|cost|amount|value|figure|exposure|line|loan|claim|asset|fund|"
    r"reserve|balance|deposit|rate|level|change|bank|spread)s?|liabilities|cash|credit|liquidity|"
    r"lent|borrowed|lending|borrowing|sold|bought|purchased|interbank|gross|net|total|all|max|"
    r"maximum|available|outstanding|nominal|(un)?secured|overnight|o|n|average|avg|mean|end|eop|"
    r"day|month|quarter|year|period|daily|weekly|monthly|quarterly|date|raw|data|provisional|"
    r"estimated?|actual|current|synthetic|new|old|high|low|base(line)?|stress(ed)?|adverse|"
    r"scenario|not|seasonally|adjusted|na|floor|ceiling|lower|upper|bound|target|range|facility|"
    r"marginal|standing|policy|repo|lombard|discount|force|effect|place|hand|vault|at|the|for|"
    r"to|on|and|\d+[dwy]|domestic|foreign|equivalent|"
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(tember)?|oct(ober)?|"
    r"(nov|dec)(ember)?|(19|20)\d\d(q[1-4])?|q[1-4]|\d\d?\.\d\d?\.\d{4}|(?!x)[a-z]{1,5}\d{2,}"
)
_MARKS = r"per|x?[0-9].*|(ten|hundred|thousand)ths?|half|dozens?|cents?|points?|pips?"
LONGEST = 300


class Unit(NamedTuple):
    scale: float | None = None
    currency: str | None = None
    percent: float | None = None  # how many percent one of it is
    doubt: str | None = None  # the words of a phrase that is not understood

    def __bool__(self) -> bool:
        return any(part is not None for part in self)

    def __str__(self) -> str:
        size = self.scale or 1
        scale = _SCALES.get(size, f"{size:,.0f}s").split()[0] if size != 1 else ""
        rate = _RATES[self.percent].split()[0] if self.percent else ""
        return " ".join(filter(None, (self.currency, scale, rate))) or "plain units"

    @property
    def understood(self) -> "Unit":
        return self._replace(doubt=None)

    def clashes(self, other: "Unit") -> bool:
        sizes = (self.scale, other.scale), (self.percent, other.percent)
        differ = any(a and b and a != b for a, b in sizes)
        return differ or not same_currency(self.currency, other.currency)

    def __or__(self, other: "Unit") -> "Unit":
        return Unit(*(b if a is None else a for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


# These are also ordinary words, or parts of names such as `loans_3_m`.
_SHAKY = re.compile(
    r"[kmb]|th|md|p[cp]|decimal|ones?|units?|tens?|won|rs|[0-9]+|all|top|try|cup|mad|pen|sos|bob|"
    r"gel|mop|ron|sit|dem|ats|sarb"
)
_MEANINGS = {code.lower(): Unit(currency=code) for code in CODES}
_MEANINGS |= {
    glued: Unit(scale, code)
    for code in CODES
    for word, scale in (("k", 1e3), ("m", 1e6), ("mn", 1e6), ("mm", 1e6), ("bn", 1e9), ("b", 1e9))
    for glued in (code.lower() + word, word + code.lower())
    if not _SHAKY.fullmatch(code.lower())
}
_MEANINGS |= {sign.lower(): Unit(currency=code) for sign, code in SIGNS.items()}
for _field, _names in (("scale", _SCALES), ("currency", _CURRENCIES), ("percent", _RATES)):
    _MEANINGS |= {w: Unit(**{_field: key}) for key, text in _names.items() for w in text.split()}  # type: ignore
_MEANINGS |= {"teur": Unit(1e3, "EUR"), "mil": Unit(1e6, doubt="mil")}  # a thousand in Spanish


def same_currency(one: str | None, other: str | None) -> bool:
    pairs = (one, other), (other, one)
    return any(not a or a == b or a in _SHARED_SIGNS.get(b or "", "") for a, b in pairs)


def ungrouped(text: str) -> str:
    return re.sub(r"(?<=[01])[,.'’ ](?=000)", "", text)


def words(text: str) -> list[str]:
    text = re.sub(r"\b[A-Z]\w*(?:\.[A-Z0-9_]+){4,}", " ", text[:LONGEST])  # a series' key
    text = ungrouped(" ".join(text.casefold().replace("_", " ").split()))
    for pattern, plain in _SPELLINGS:
        text = re.sub(pattern, plain, text)  # type: ignore[call-overload]
    return list(filter(None, (word.strip(".") for word in _WORD.findall(text))))


def meaning(word: str) -> Unit:
    if found := re.fullmatch(r"(?:1(0{0,15})|((?:000){1,4}))s?", word):
        return Unit(10.0 ** len(found[1] or found[2] or ""))
    return _MEANINGS.get(word, Unit())


def is_firm(word: str) -> bool:
    """Whether a word can only be a part of a unit, and never an ordinary word."""
    return bool(meaning(word)) and (word.startswith("000") or not _SHAKY.fullmatch(word))


def is_size(word: str) -> bool:
    return is_firm(word) and bool(meaning(word).scale or meaning(word).percent)


def is_remark(word: str) -> bool:
    return word in _FILLERS or bool(_REMARKS.fullmatch(word))


def joined(run: Sequence[str]) -> Unit | None:
    """The unit that all these words spell together. Scales multiply, as in `ten thousand`."""
    unit, last = Unit(), 1.0
    for part in (meaning(word) for word in run if word not in _FILLERS):
        rising = not part.scale or part.scale == 1 or last < min(part.scale, 1e6)
        if not part or not rising or unit.clashes(part._replace(scale=None)):
            return None
        unit = Unit(part.scale and part.scale * (unit.scale or 1)) | unit | part
        last = max(last, part.scale or 1)
    return None if not unit or (unit.percent and last > 1) or list(run) == ["b"] else unit


def parse(text: str) -> Unit | None:
    """The unit that `text` is, with nothing else in it."""
    return joined(words(text)) if len(text) < LONGEST else None


def among(said: list[str], name: bool = False) -> tuple[list[str], Unit]:
    """The words that are no part of a unit, and the unit that stands anywhere among them.

    In a `name`, such as "USD swap line", a leading currency is only a word.
    """
    rest: list[str] = []
    found, end = [], 0
    for _, group in groupby(said, lambda word: bool(meaning(word)) or word in _FILLERS):
        run = list(group)
        after, end = said[end + len(run) :], end + len(run)
        sized = any(map(is_size, run))
        if not any(map(is_firm, run)) or (name and after and not (rest or sized)):
            rest += run
            continue
        beside = [word for word in (*rest[-1:], *after[:1]) if not is_remark(word)]
        inside = after and not sized and not re.search("[0-9]", "".join(after))
        unclear = not joined(run) or inside or may_scale(" ".join(beside))
        doubt = " ".join([*rest[-1:], *run, *after]) if unclear else None
        found.append((joined(run) or Unit()) | Unit(doubt=doubt))
    return rest, combined(found)


def phrase(text: str) -> Unit:
    """Parse text that stands where a unit would. Unknown words become a `doubt`."""
    said = words(text)
    undated = re.sub(r"\b(?:[2-9]|12) ?[dwmy]\b|\b(?!10$|00)[0-9]{1,2}\b", "", " ".join(said))
    core = [k for k, word in enumerate(said) if not is_remark(word)]
    if not core or all(map(is_remark, undated.split())):
        return Unit()
    unit = joined(said) or joined(said[core[0] : core[-1] + 1])
    return unit or Unit(doubt=" ".join(said)) | among(said)[1]


def may_scale(doubt: str) -> bool:
    """Whether words that were not understood look as if they could be a unit."""
    return any(meaning(word) or re.fullmatch(_MARKS, word) for word in doubt.split())


def combined(parts: Iterable[Unit]) -> Unit:
    """Merge the units stated for one column. One that contradicts the others becomes a `doubt`."""
    unit, doubts = Unit(), []
    for part in parts:
        doubts.append(part.doubt or (str(part) if unit.clashes(part) else None))
        unit |= part
    return unit._replace(doubt=" ".join(dict.fromkeys(filter(None, doubts))) or None)
