"""What pure JAX shares with the compiled kernels. `native/method.h` gives each value its reason."""

import ast
import re
from pathlib import Path
from typing import Any


class CppHeader:
    """The constants, enumerations and arrays of a C++ header, by its path inside `native/`."""

    def __init__(self, name: str) -> None:
        text = (Path(__file__).parents[1] / "native" / name).read_text(encoding="utf-8")
        self._code = re.sub("//.*", "", text)

    def __getitem__(self, name: str) -> Any:
        (number,) = re.findall(rf"constexpr \w+ {name} = (.*);", self._code)
        return ast.literal_eval(number)

    def members(self, enumeration: str) -> list[str]:
        """An enumeration's members, spelt as in Python: `kMaxSteps` is `max_steps`."""
        (body,) = re.findall(rf"enum class {enumeration} {{(.*?)}}", self._code, re.DOTALL)
        names = re.findall(r"\bk(\w+)", body)
        return [re.sub(r"\B([A-Z])", r"_\1", name).lower() for name in names]

    def arrays(self, struct: str) -> dict[str, str]:
        """The names of a struct's arrays in order, with the types of their elements."""
        (body,) = re.findall(rf"struct {struct} {{(.*?)}}", self._code, re.DOTALL)
        return {name: kind for kind, name in re.findall(r"Array<(.*)> (\w+);", body)}


_METHOD = CppHeader("method.h")

STATUSES = _METHOD.members("Status")
INSIDE, CAPPED = _METHOD["kInside"], _METHOD["kCapped"]
BINDING, STUCK = _METHOD["kBinding"], _METHOD["kStuck"]

NOISE, NEAR = _METHOD["kNoise"], _METHOD["kNear"]
LOOSEST, BEYOND = _METHOD["kLoosest"], _METHOD["kBeyond"]
BOLD_STEPS = _METHOD["kBoldSteps"]
BOLD_SLOPE, STRICT_SLOPE = _METHOD["kBoldSlope"], _METHOD["kStrictSlope"]
LEAST_KEPT, MOST_KEPT = _METHOD["kLeastKept"], _METHOD["kMostKept"]

SPARE_PASSES, PASSES_PER_UNKNOWN = _METHOD["kSparePasses"], _METHOD["kPassesPerUnknown"]
LIFT = float(_METHOD["kLift"])

LEEWAY, MOST_PASSES = _METHOD["kLeeway"], _METHOD["kMostPasses"]

BREAK_EVEN = _METHOD["kBreakEven"]
NARROWEST_BAND, WIDEST_BAND = _METHOD["kNarrowestBand"], _METHOD["kWidestBand"]
NEARLY_FULL, TIE = _METHOD["kNearlyFull"], _METHOD["kTie"]
