"""Apply a workbook's number format, such as `0.0%`, `#,##0,,`, `0" bp"` or `000`, to a number."""

import operator
import re
from functools import lru_cache

_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|(?i:general|e[+-])|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*(-?[0-9]+\.?[0-9]*)\]")
_TESTS = {"<": operator.lt, ">": operator.gt, "=": operator.eq, "<>": operator.ne}
_TESTS |= {"<=": operator.le, ">=": operator.ge}


class Shown(float):
    """A number with the words or signs that its format writes beside it."""

    phrase: str
    power: int


def shown_as(number: float, power: int, phrase: str, digits: int = 0) -> float | str:
    """`number` times ten to the `power`, beside `phrase`, or padded with zeros to `digits`."""
    number = float(f"{number * 10.0**power:.15g}") if power else number
    if digits > 1 and number >= 0 and float(number).is_integer():
        return f"{number:0{digits}.0f}"
    if not (phrase := phrase.strip(" \u00a0\u202f()+-−*")) and power >= 0:
        return number
    shown = Shown(number)
    shown.phrase, shown.power = phrase, power
    return shown


def formatted(number: float, style: str) -> float | str:
    """What `style` shows, without its rounding."""
    sections = _sections(style)
    second = None if sections[0][0] and len(sections) == 2 else ("<", 0.0)
    defaults = [(">" if len(sections) > 2 else ">=", 0.0), second, None]
    tests = [section[0] or default for section, default in zip(sections, defaults, strict=False)]
    met = (k for k, test in enumerate(tests) if not test or _TESTS[test[0]](number, test[1]))
    return shown_as(number, *sections[next(met, 0)][1:])


def is_plain(style: str) -> bool:
    return all(section[1:] == (0, "", 0) for section in _sections(style))


@lru_cache(4096)
def _sections(style: str) -> list[tuple]:
    """The parts for positive, negative and zero numbers, or for those that meet a condition."""
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(style):
        parts.append([]) if token == ";" else parts[-1].append(token)
    return [_section(tokens) for tokens in parts[:3] if "@" not in tokens] or [_section([])]


def _section(tokens: list[str]) -> tuple:
    condition, code, phrase = None, "", ""
    for token in tokens:
        if token in ("\\.", '"."') and code:
            code += "|"
        elif found := _CONDITION.fullmatch(token):
            condition = found[1], float(found[2])
        elif found := re.fullmatch(r'(?s)"(.*)"|\\(.)|\[\$([^-]*).*\]', token):
            phrase += found[1] or found[2] or found[3] or ""
        elif token.casefold() in ("general", "e+", "e-") or token in "0#?.,/:":
            code += token if len(token) == 1 else "#"
            phrase += " "
        elif len(token) == 1:
            phrase += token
    if not re.search("[0#?]", code) or ":" in code:  # a date, a time, or a dash for zero
        return condition, 0, "", 0
    commas = sum(map(len, re.findall(r",+(?![0#?,])", code)))
    digits = len(code) if re.fullmatch("00+", code) and tokens[-1] == "0" else 0  # an identifier
    # A literal point scales by tens, where commas can only scale by thousands: `0\.00," lakh"`.
    decimals = len(re.findall("[0#?]", code.partition("|")[2])) if commas else 0
    return condition, 2 * tokens.count("%") - 3 * commas - decimals, phrase.strip(), digits
