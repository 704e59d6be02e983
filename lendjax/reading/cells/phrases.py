"""Find the words that state a unit, in a header or in the prose around a table."""

import re
from collections.abc import Iterator, Set
from itertools import pairwise

from lendjax.reading.cells import units
from lendjax.reading.cells.cldr import vocabulary
from lendjax.reading.cells.units import Unit, spelt
from lendjax.reading.cells.words import LONGEST, UNITS, Word, period_of, ungrouped, words

_BRACKETS = re.compile(r"[(\[（【]([^()\[\]（）【】]*)[)\]）】]")
_CLAUSES = re.compile(
    r"[,:：)）\]\"|\t]|(?=[(（\[])| [-–] | (?:and|unless|except|as of|as at|at|for|on|by) |"
    r" (?=(?:in|en|em|w|в|as) )",
    re.I,
)
_SENTENCES = re.compile(r"[\r\n;]|(?<=[a-z]{5})\. |\. (?=[A-Z][a-z]{4})")
_TWO_PARTS = re.compile(r"(?i)\b(in \w+)(?:, | \()(\w+)(?:\)|$)", re.M)  # "in euros (millions)"
_QUANTITY = re.compile(r"(?!(?:19|20)\d\d$|1?00)\+?[0-9][0-9.]*[a-z]*")
_ANY, _RATES = {"figure", "value", "number", "unit", "data"}, {"rate", "level", "corridor"}
_NOT_PER = re.compile(r"(?i)\b(end|averages?|avg|mean|data|frequency|annum)\b|-(day|week)|day of")
# The CLDR has no adjectives, and these do not start like its nouns.
_IRREGULAR = re.compile("mens[aiu]|di(ari|em)|taglich|еже[мд]|havi|lunar|hebdo|semestr")
_STEM = 5  # the letters that an adjective shares with its noun
_SHORT = ("day", "week", "month", "quarter")
_VERBS = "in|as|are|is|all|given|stated|shown|expressed|reported|quoted"


def split(header: str, name: str = "", world: bool = True) -> tuple[str, Unit]:
    """Split a header into its name and its unit.

    A unit's place is in brackets, after a comma, in a last word after "in", and after the column's
    usual `name`, which is a regular expression. Elsewhere, only a unit that is understood counts.
    """
    text = ungrouped(header[:LONGEST])
    stated, text = _BRACKETS.findall(text), _BRACKETS.sub(" ", text)
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text)
    found = name and re.search(rf"(?i)(?<![^\W_])(?:{name})s?(?![^\W\d_])", text)
    if found := found or re.search(r"(?i)(?=[ _]in[ _][^\W_]+\s*$|,)", text):
        stated, text = [*stated, text[found.end() :]], text[: found.end()]
    bare, unit = units.among(words(text, world), name=True)
    parts = [words(part, world) for inner in stated for part in re.split("[,;，、]", inner)]
    last = spelt(
        w for w in bare[1:][-1:] if (w.kind == "scale" and w.value != 1) or units.is_factor(w)
    )
    letter = Unit(doubt=last, factor=None if last == "b" else last)  # as in `cash_k`
    return spelt(bare) or "", units.combined([*map(units.phrase, parts), unit, letter])


def unbracketed(header: str) -> Unit:
    """The unit outside a header's brackets. Unknown words there, but for a name, are in doubt."""
    rest, unit = units.among(words(_BRACKETS.sub(" ", header)), name=True)
    rest = rest if any(word.kind == "remark" for word in rest) else rest[1:]
    return unit.understood._replace(doubt=spelt(word for word in rest if not word.kind))


def is_per_period(text: str, is_cost: bool) -> bool:
    """Whether `text` says that a rate is per day, week, month or quarter.

    A series is often called monthly for its frequency, so there the period must follow "per" or
    stand with the unit. In "3 months", "same-day" or "monthly average" it says something else.
    """
    for part in re.split(r"[,;:()\[\]（）\n]| in ", text):
        said = () if _NOT_PER.search(part) else words(part)
        with_unit = any(word.kind == "percent" for word in said)
        says_per = " per " in f" {spelt(said)}"
        for before, word in pairwise([Word(""), *said]):
            period = word.value if with_unit or len(word.text.encode()) > 2 else None
            per = says_per or " " in word.text  # or the CLDR's "pro Monat"
            counts = per or ((is_cost or with_unit) and not before.text.isdecimal())
            if (period in _SHORT and counts) or (is_cost and _is_from_a_period(word)):
                return True
    return False


def _is_from_a_period(word: Word) -> bool:
    """Whether an unknown word is derived from one for a month or the like, as "monatlich" is."""
    if word.kind:
        return False
    text = word.text
    stems = (text[:k] for k in range(_STEM if text.isascii() else 1, len(text)))
    nouns = [x for x in vocabulary(True) if x.startswith(text[:_STEM])] if text[_STEM:] else []
    return bool(_IRREGULAR.match(text)) or any(period_of(x) in _SHORT for x in (*stems, *nouns))


def in_title(
    title: str, own: Set[str] = frozenset(), others: Set[str] = frozenset(), rate: bool = False
) -> Unit:
    """The unit that a title gives for one column, of amounts or of a `rate`.

    `own` are the words that refer to this column, and `others` those for the columns beside it. If
    statements disagree, the unit is in doubt.
    """
    named, general = [], []
    for subject, unit in _statements(title, {*own, *_ANY, *(_RATES if rate else {"amount"})}):
        fits = rate == bool(unit.percent) or not unit.understood
        if subject & own and (fits or subject <= own):
            named.append(unit)
        elif fits and not subject & {*others, "change"}:
            foreign = rate and subject and not subject & (_ANY | _RATES) and unit.percent != 1
            general.append(Unit(doubt=unit.doubt or str(unit)) if foreign else unit)
    found = named or general
    if any(one.understood.clashes(other.understood) for one in found for other in found):
        doubt = f"{' or '.join(map(str, found))} for {min(own, default='')}"
        return Unit(doubt=doubt, factor=None if rate else doubt)
    unit = units.combined(found)
    # A foreign title with only a currency, as in "Encours en euros", fits other plain amounts.
    plain = unit.currency and not rate and units.parse(unit.doubt or "")
    return unit | Unit(1.0) if plain else unit


def _statements(title: str, topics: Set[str]) -> Iterator[tuple[set[str], Unit]]:
    """Each unit phrase, with the words before it that say what it is the unit of."""
    title = ungrouped(title[: 30 * LONGEST])
    title = _TWO_PARTS.sub(lambda x: f"{x[1]} {x[2]}" if units.parse(x[0], False) else x[0], title)
    for sentence in _SENTENCES.split(title):
        subject: list[str] = []
        english = sentence.isascii() and any(w.kind == "remark" for w in words(sentence, False))
        for clause in filter(lambda x: words(x, False), map(str.strip, _CLAUSES.split(sentence))):
            rest, unit = _clause(clause, subject, topics, english)
            subject += [w.text.removesuffix("s") for w in rest if not re.fullmatch(_VERBS, w.text)]
            if unit:
                yield set(subject), unit
                subject = []


def _clause(clause: str, subject: list[str], topics: Set[str], english: bool) -> tuple[list, Unit]:
    """The words of a clause that add to the subject, and its unit, if it states one."""
    first = words(clause, False)[0]
    led = first.kind == "link" or clause[0] in "([（"
    said = list(words(clause, led or not english or any(w.firm for w in words(clause, False))))
    whole = units.phrase(said)
    topical = not topics.isdisjoint(subject[-1:]) or (first.text == "in" and not subject)
    announced = subject == ["unit"] or (led and topical)
    if first.text != "in" and whole.doubt and any(_QUANTITY.fullmatch(w.text) for w in said):
        return said, Unit(doubt=whole.doubt if announced else None)  # "Above EUR 30 bn"
    if announced and not (whole.doubt and re.match(".n [A-Z][a-z]", clause)):  # "Rates in Sweden"
        plain = first.text == "in" and whole.currency and not whole.doubt  # "Amounts in euros"
        return [], whole | Unit(1.0 if plain else None)
    rest, firm = units.among(said, name=not led)
    unit = whole if (led or not said[1:]) and (firm or not whole.currency) else firm
    closing = said[-1].kind in UNITS or said[-1].text.isdecimal()  # unlike "USD clearing banks"
    if (unit.scale or 1) > 1 or unit.percent or (firm and english and closing):
        return rest, unit
    # A currency among unknown words may be in thousands. The CLDR lacks the plurals of "mil".
    plural = spelt(word for word in said if word.text in ("miles", "milhares"))
    if english or not (plural or any(word.kind == "currency" for word in said)):
        return said, Unit()
    currency = whole.currency if led and not whole.doubt else None
    return said, Unit(currency=currency, doubt=spelt(said), factor=plural or whole.factor)
