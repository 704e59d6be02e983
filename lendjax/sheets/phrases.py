"""Find the unit phrases in a header, and in the prose around a table."""

import re
from collections.abc import Iterator, Set
from itertools import groupby

from lendjax.sheets import units
from lendjax.sheets.units import LONGEST, Unit

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_CLAUSES = re.compile(
    r"[,:()\[\]\"|\t]| [-–] | (?=in )| (?:and|unless|except|as of|as at|at|for|on|by) (?!a )", re.I
)
_SENTENCES = re.compile(r"[\r\n;]|(?<=[a-z]{5})\. |\. (?=[A-Z][a-z]{4})")
_QUANTITY = re.compile(r"(?:^| )(?!(?:19|20)\d\d |1?00)[0-9][0-9.]*[a-z]*(?: |$)")
_ANY = {"figure", "value", "number", "unit", "data"}
_KINDS = {False: {"amount"}, True: {"rate", "level", "corridor"}}
_VERBS = {"are", "i", "all", "given", "stated", "shown", "expressed", "reported", "quoted"}


def split(header: str, name: str = "") -> tuple[str, Unit]:
    """A header without its brackets and its unit, and that unit.

    What stands in brackets is a phrase, and so is all that follows the column's usual `name`.
    """
    text = units.ungrouped(header[:LONGEST])
    stated, text = _BRACKETS.findall(text), _BRACKETS.sub(" ", text)
    if name and (found := re.search(rf"(?i)(?<![^\W_]){re.escape(name)}s?(?![^\W\d_])", text)):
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
        if any(map(units.is_firm, run)) and (sized or (before and not after)):
            open_ended = after and (run[-1] in ("of", "a") or units.may_scale(" ".join(after[:1])))
            counted = before and _QUANTITY.search(before[-1])
            unit = (
                None
                if open_ended or counted or any(map(units.is_size, after))
                else units.joined(run)
            )
            return before + after, unit or Unit(
                doubt=" ".join(words[len(before) - bool(counted) :])
            )
    letter = len(words) > 1 and units.meaning(words[-1]).scale and not words[-2].isdecimal()
    return words, Unit(doubt=words[-1] if letter and not words[-1].isdecimal() else None)


def in_title(
    title: str, own: Set[str] = frozenset(), others: Set[str] = frozenset(), rate: bool = False
) -> Unit:
    """What prose says of one column, of amounts or of a `rate`, that goes by its `own` words.

    `others` are the words of the columns beside it. Statements that disagree are a doubt.
    """
    named, general = set(), set()
    for subject, unit in _statements(title, own):
        parts = [unit, *map(units.meaning, (unit.doubt or "").split())]
        about = set(subject)
        if any(part.percent for part in parts):
            fits = rate
        else:
            fits = not rate if any(parts[1:]) or not unit.doubt else not about & _KINDS[not rate]
        if about & own and (fits or (subject[-1] in own and not about & others)):
            named.add(unit)
        elif fits and not about & (others | {"change"}):
            foreign = rate and subject and not about & (_ANY | _KINDS[rate]) and unit.percent != 1
            general.add(Unit(doubt=unit.doubt or str(unit)) if foreign else unit)
    found = sorted(named or general, key=str)
    unit = units.combined(found)
    return (
        Unit(doubt=f"{unit.doubt} for {min(own, default='')}") if unit.doubt and found[1:] else unit
    )


def _statements(title: str, own: Set[str]) -> Iterator[tuple[list[str], Unit]]:
    """Each unit phrase, with the words before it that say what it is the unit of."""
    for sentence in _SENTENCES.split(units.ungrouped(title[: 30 * LONGEST])):
        subject: list[str] = []
        for clause in filter(None, map(str.strip, _CLAUSES.split(sentence))):
            words, unit = units.words(clause), units.phrase(clause)
            led, sized = words[:1] == ["in"], any(map(units.is_size, words))
            topic = subject[-1] if subject else ""
            announced = topic == "unit" or (led and topic in own | _ANY | {"amount"})
            if not unit.doubt:
                firm = sized or announced or (led and unit.scale != 1) or (unit.scale or 1) >= 1e3
                unit = unit if firm or any(map(units.is_firm, words)) else Unit()
                if announced and unit.currency:
                    unit |= Unit(1.0)  # "Amounts in euros", but not "Loans in euros"
                words = [word for word in words if not unit or not units.meaning(word)]
            elif not sized:  # "Figures in lacs", but not "Rates in Sweden"
                unit = unit if announced and not clause[3:].istitle() else Unit()
            elif not led and _QUANTITY.search(unit.doubt):  # "Banks above EUR 30 bn"
                unit = Unit()
            elif not led:  # "Liquidity EUR mn"
                words, found = _run_of_units(words)
                unit = found if found.currency or found.percent else unit
            stems = [
                word.removesuffix("s") for word in words if not (unit and led) and word != "in"
            ]
            subject += [stem for stem in stems if stem not in _VERBS]
            if unit:
                yield subject, unit
                subject = []
