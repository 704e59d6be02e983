"""Find the words that state a unit, in a header or in the prose around a table."""

import re
from collections.abc import Iterator, Set

from lendjax.reading.cells import units
from lendjax.reading.cells.units import LONGEST, Unit

_BRACKETS = re.compile(r"[(\[（]([^()\[\]（）]*)[)\]）]")
_CLAUSES = re.compile(
    r"[,:)\]\"|\t]|(?=[(\[])| [-–] | (?:and|unless|except|as of|as at|at|for|on|by) | (?=in |as )",
    re.I,
)
_SENTENCES = re.compile(r"[\r\n;]|(?<=[a-z]{5})\. |\. (?=[A-Z][a-z]{4})")
_QUANTITY = re.compile(r"(?:^| )(?!(?:19|20)\d\d\b|1?00)\+?[0-9][0-9.]*[a-z]*(?: |$)")
_ANY, _RATES = {"figure", "value", "number", "unit", "data"}, {"rate", "level", "corridor"}
_VERBS = "in|as|are|is|all|given|stated|shown|expressed|reported|quoted"


def split(header: str, name: str = "") -> tuple[str, Unit]:
    """Split a header into its name and its unit.

    A unit is looked for in brackets, in a last word after "in" or a comma, and in whatever follows
    the column's usual `name`, which is a regular expression.
    """
    text = units.ungrouped(header[:LONGEST])
    stated, text = _BRACKETS.findall(text), _BRACKETS.sub(" ", text)
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text)
    found = name and re.search(rf"(?i)(?<![^\W_])(?:{name})s?(?![^\W\d_])", text)
    if found := found or re.search(r"(?i)(?=(?:,|[ _]in)[ _][^\W_]+\s*$)", text):
        stated, text = [*stated, text[found.end() :]], text[: found.end()]
    bare, unit = units.among(units.words(text), name=True)
    letter = re.search(r"[^0-9] ([kmb]|th|md|10{3,})( [0-9]+)?$", " ".join(bare))  # as in `cash_k`
    parts = [units.phrase(part) for inner in stated for part in re.split("[,;]", inner)]
    return " ".join(bare), units.combined([*parts, unit, Unit(doubt=letter and letter[1])])


def in_title(
    title: str, own: Set[str] = frozenset(), others: Set[str] = frozenset(), rate: bool = False
) -> Unit:
    """The unit that a title gives for one column, of amounts or of a `rate`.

    `own` are the words that refer to this column, and `others` those for the columns beside it. If
    statements disagree, the unit has a `doubt`.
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
    if any(one.clashes(other) for one in found for other in found):
        return Unit(doubt=f"{' or '.join(map(str, found))} for {min(own, default='')}")
    return units.combined(found)


def _statements(title: str, topics: Set[str]) -> Iterator[tuple[set[str], Unit]]:
    """Each unit phrase, with the words before it that say what it is the unit of."""
    for sentence in _SENTENCES.split(units.ungrouped(title[: 30 * LONGEST])):
        subject: list[str] = []
        for clause in filter(units.words, map(str.strip, _CLAUSES.split(sentence))):
            words, unit = _clause(clause, subject, topics)
            subject += [word.removesuffix("s") for word in words if not re.fullmatch(_VERBS, word)]
            if unit:
                yield set(subject), unit
                subject = []


def _clause(clause: str, subject: list[str], topics: Set[str]) -> tuple[list[str], Unit]:
    """The words of a clause that add to the subject, and its unit, if it states one."""
    words, whole = units.words(clause), units.phrase(clause)
    led = words[0] in ("in", "as") or clause[0] in "(["
    announced = subject == ["unit"] or (led and not topics.isdisjoint(subject[-1:]))
    if words[0] != "in" and whole.doubt and _QUANTITY.search(" ".join(words)):  # "Above EUR 30 bn"
        return words, Unit(doubt=whole.doubt if announced else None)
    if announced and not (whole.doubt and re.match("in [A-Z][a-z]", clause)):  # "Rates in Sweden"
        plain = words[0] == "in" and whole.currency and not whole.doubt  # "Amounts in euros"
        return [], whole | Unit(1.0 if plain else None)
    rest, firm = units.among(words, name=not led)
    unit = whole if (led or not words[1:]) and (firm or not whole.currency) else firm
    stated = (unit.scale or 1) > 1 or unit.percent or (firm and not unit.doubt)
    return (rest, unit) if stated else (words, Unit())
