"""Parse a unit, such as `EUR mn`, `100 million yen`, `тыс. руб.` or `b.p.`."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from lendjax.reading.cells.words import LONGEST, RATES, SCALES, UNITS, Word, codes, words

_FACTORS = re.compile(r"x\d.*|0\.0*1|10\^.*|(ten|hundred|thousand)ths?|half|dozens?|cents?|pence")


class Unit(NamedTuple):
    scale: float | None = None
    currency: str | None = None
    percent: float | None = None  # how many percent one of it is
    doubt: str | None = None  # the words in a unit's place that are not understood
    factor: str | None = None  # those of them that may multiply it

    def __bool__(self) -> bool:
        return any(part is not None for part in self)

    def __str__(self) -> str:
        size = self.scale or 1
        scale = SCALES.get(size, f"{size:,.0f}s").split()[0] if size != 1 else ""
        rate = RATES.get(self.percent, "permille").split()[0] if self.percent else ""
        return " ".join(filter(None, (self.currency, scale, rate))) or "plain units"

    @property
    def understood(self) -> "Unit":
        known = self.currency not in (self.doubt or "") if self.currency else False
        return Unit(self.scale, self.currency if known else None, self.percent)

    def clashes(self, other: "Unit") -> bool:
        sizes = (self.scale, other.scale), (self.percent, other.percent)
        differ = any(a and b and a != b for a, b in sizes)
        return differ or not same_currency(self.currency, other.currency)

    def __or__(self, other: "Unit") -> "Unit":
        return Unit(*(b if a is None else a for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


def same_currency(one: str | None, other: str | None) -> bool:
    return not one or not other or one == other or bool(codes(one) & codes(other))


def spelt(said: Iterable[Word]) -> str | None:
    return " ".join(word.text for word in said) or None


def is_factor(word: Word) -> bool:
    return bool(_FACTORS.fullmatch(word.text))


def parse(text: str, world: bool = True) -> Unit | None:
    """The unit that `text` is, with nothing else in it."""
    return _joined(words(text, world)) if len(text) < LONGEST else None


def is_firm(text: str, world: bool) -> bool:
    """Whether `text` is a unit, and could be nothing else."""
    return bool(parse(text, world)) and any(word.firm for word in words(text, world))


def _joined(said: Sequence[Word]) -> Unit | None:
    """The unit that all these words spell together. Scales multiply, as in `ten thousand`."""
    unit, last = Unit(), 1.0
    for word in (word for word in said if word.kind != "link"):
        part = Unit(**{word.kind: word.value}) if word.kind in UNITS else Unit()
        rising = not part.scale or part.scale == 1 or last < min(part.scale, 1e6)
        if not part or not rising or unit.clashes(part._replace(scale=None)):
            return None
        unit = Unit(part.scale and part.scale * (unit.scale or 1)) | unit | part
        last = max(last, part.scale or 1)
    return None if not unit or (unit.percent and last > 1) or spelt(said) == "b" else unit


def phrase(said: Sequence[Word]) -> Unit:
    """The unit of words that stand where a unit would. Unknown words become its `doubt`."""
    kept = [word for word, after in pairwise([*said, Word("")]) if _counts(word, after)]
    known, unknown = [w for w in kept if w.kind], [w for w in kept if not w.kind]
    unit = _joined(known) or Unit()
    if known and (not unit or (unknown and not any(word.firm for word in known))):
        return Unit(doubt=spelt(kept), factor=spelt(word for word in kept if word.text != "b"))
    before = [word for word, after in pairwise(kept) if not word.kind and after.kind == "scale"]
    unscaled = unit.currency and not unit.scale
    factors = [w for w in unknown if unscaled or w in before or is_factor(w)]
    # An unknown word after a scale stands where a currency would, and counts as one of its own.
    currency = spelt(unknown) if unit.scale and not factors else None
    doubt = spelt(word for word in kept if not word.kind or word.text == "mil")
    return unit | Unit(currency=currency, doubt=doubt, factor=spelt(factors))


def _counts(word: Word, after: Word) -> bool:
    """Whether a word may be part of a unit. A small number, such as a day, must multiply one."""
    small = re.fullmatch("(?!10|00)[0-9]{1,2}", word.text) and after.kind != "scale"
    return word.kind in (*UNITS, None) and not small


def among(said: Sequence[Word], name: bool = False) -> tuple[list[Word], Unit]:
    """The words that are no part of a unit, and the unit that stands anywhere among them.

    In a `name`, such as "USD swap line", a leading currency is only a word.
    """
    firm, kinds = [k for k, word in enumerate(said) if word.firm], [word.kind for word in said]
    leading = firm == [0] and kinds[0] == "currency" and kinds[1:2] not in ([], ["scale"])
    if not firm or (name and leading):
        return list(said), Unit()
    start = firm[0]
    while start and kinds[start - 1] in (*UNITS, "link"):
        start -= 1
    rest = [word for k, word in enumerate(said) if k < start or word.kind not in (*UNITS, "link")]
    if not start:  # the unknown words that follow are the name
        return rest, phrase(list(takewhile(lambda word: word.kind, said)))
    before = said[start - 1]
    factor = said[start].text in ("of", "de") or before.text.isdecimal() or is_factor(before)
    return rest, phrase(said[start - bool(factor) :])


def combined(parts: Iterable[Unit]) -> Unit:
    """Merge the units stated for one column. One that contradicts the others is in doubt."""
    unit, doubts, factors = Unit(), [], []
    for part in parts:
        clash = str(part) if unit.clashes(part.understood) else None
        doubts.append(part.doubt or clash)
        factors.append(part.factor or clash)
        unit |= part
    doubt, factor = (" ".join(dict.fromkeys(filter(None, x))) or None for x in (doubts, factors))
    return unit._replace(doubt=doubt, factor=factor)
