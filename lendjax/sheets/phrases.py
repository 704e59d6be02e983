"""Find the unit phrases in a header, and in the prose around a table."""

import re
from collections.abc import Iterator, Set
from itertools import groupby

from lendjax.sheets import units
from lendjax.sheets.units import LONGEST, Unit

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_CLAUSES = re.compile(
    r"[,:)\]\"|\t]|(?=[(\[])| [-–] | (?:and|unless|except|as of|as at|at|for|on|by) | (?=in |as )",
    re.I,
)
_SENTENCES = re.compile(r"[\r\n;]|(?<=[a-z]{5})\. |\. (?=[A-Z][a-z]{4})")
_QUANTITY = re.compile(r"(?:^| )(?!(?:19|20)\d\d\b|1?00)\+?[0-9][0-9.]*[a-z]*(?: |$)")
_ANY = {"figure", "value", "number", "unit", "data"}
_AMOUNTS, _RATES = {"amount"}, {"rate", "level", "corridor"}
_VERBS = "in|as|are|is|all|given|stated|shown|expressed|reported|quoted"


def split(header: str, name: str = "") -> tuple[str, Unit]:
    """A header without its brackets and its unit, and that unit.

    What stands in brackets is a phrase, and so is a last word after "in" or a comma, and all that
    follows the column's usual `name`, which is a pattern.
    """
    text = units.ungrouped(header[:LONGEST])
    stated, text = _BRACKETS.findall(text), _BRACKETS.sub(" ", text)
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text)
    found = name and re.search(rf"(?i)(?<![^\W_])(?:{name})s?(?![^\W\d_])", text)
    if found := found or re.search(r"(?i)(?=(?:,|[ _]in)[ _][^\W_]+\s*$)", text):
        stated, text = [*stated, text[found.end() :]], text[: found.end()]
    bare, unit = _run_of_units(units.words(text))
    parts = (units.phrase(part) for inner in stated for part in re.split("[,;]", inner))
    return " ".join(bare), units.combined([unit, *parts])


def _run_of_units(words: list[str]) -> tuple[list[str], Unit]:
    """A name's own words, and the unit among them. Inside a name, a currency is only a word."""
    start = 0
    for _, group in groupby(words, lambda w: bool(units.meaning(w) or units.joined([w, "%"]))):
        run = list(group)
        before, after, start = words[:start], words[start + len(run) :], start + len(run)
        sized = any(map(units.is_size, run))
        if not (any(map(units.is_firm, run)) and (sized or (before and not after))):
            continue
        beside = [word for word in (*before[-1:], *after[:1]) if not units.is_remark(word)]
        goes_on = after and (run[-1] in ("of", "a") or any(map(units.is_size, after)))
        unit = None if goes_on or units.may_scale(" ".join(beside)) else units.joined(run)
        return before + after, unit or Unit(doubt=" ".join([*before[-1:], *run, *after]))
    letter = re.search(r"[^0-9] ([kmb]|th|md|10{3,})( [0-9]+)?$", " ".join(words))  # as in `cash_k`
    return words, Unit(doubt=letter[1] if letter else None)


def in_title(
    title: str, own: Set[str] = frozenset(), others: Set[str] = frozenset(), rate: bool = False
) -> Unit:
    """What prose says of one column, of amounts or of a `rate`, that goes by its `own` words.

    `others` are the words of the columns beside it. Statements that disagree are a doubt.
    """
    named, general = set(), set()
    for subject, unit in _statements(title, own):
        parts, about = [unit, *map(units.meaning, (unit.doubt or "").split())], set(subject)
        fits = rate == any(part.percent for part in parts)
        if unit.doubt and not any(parts[1:]):  # no word tells which kind of unit it is
            fits = not about & (_AMOUNTS if rate else _RATES)
        if about & own and (fits or (subject[-1] in own and not about & others)):
            named.add(unit)
        elif fits and not about & (others | {"change"}):
            foreign = rate and subject and not about & (_ANY | _RATES) and unit.percent != 1
            general.add(Unit(doubt=unit.doubt or str(unit)) if foreign else unit)
    found = sorted(named or general, key=str)
    unit = units.combined(found)
    mixed = unit.doubt and len(found) > 1  # then two columns need not be alike
    return Unit(doubt=f"{unit.doubt} for {min(own, default='')}") if mixed else unit


def _statements(title: str, own: Set[str]) -> Iterator[tuple[list[str], Unit]]:
    """Each unit phrase, with the words before it that say what it is the unit of."""
    for sentence in _SENTENCES.split(units.ungrouped(title[: 30 * LONGEST])):
        subject: list[str] = []
        for clause in filter(units.words, _CLAUSES.split(sentence)):
            words, unit = _clause(clause.strip(), subject, own)
            subject += [word.removesuffix("s") for word in words if not re.fullmatch(_VERBS, word)]
            if unit:
                yield subject, unit
                subject = []


def _clause(clause: str, subject: list[str], own: Set[str]) -> tuple[list[str], Unit]:
    """The words of a clause that add to the subject, and its unit, if it states one."""
    words, unit, topic = units.words(clause), units.phrase(clause), set(subject[-1:])
    led, bracketed = words[0] in ("in", "as"), clause[0] in "(["
    announced = subject == ["unit"] or bool(topic & (own - _RATES) and (led or bracketed))
    announced |= led and bool(topic & (_ANY | _AMOUNTS | _RATES))
    firm = any(map(units.is_firm, words))
    placed = re.match(r"(in |\W)[A-Z][a-z]", clause)  # "Rates in Sweden"
    counted = not (led or announced) and _QUANTITY.search(" ".join(words))  # "Above EUR 30 bn"
    if unit and not unit.doubt:
        if firm or announced or ((led or not words[1:]) and (unit.scale or 1) > 1):
            unit |= Unit(1.0 if announced and led and unit.currency else None)  # "Amounts in euros"
            return [w for w in words if units.is_remark(w) and not (led or bracketed)], unit
    elif unit and not counted:
        if (firm and (led or bracketed)) or (announced and not placed):
            return [], unit
        if any(map(units.is_size, words)):  # "Liquidity EUR mn"
            words, found = _run_of_units(words)
            return words, found if found.currency or found.percent else unit
    return words, Unit()
