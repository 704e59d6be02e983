"""Each flag that an error advises works when it is pasted into a shell."""

import json
import re
import shlex

import pytest
from typer.testing import CliRunner

from lendjax.cli import app
from tests.reading.samples import BANKS

LONG = "Margin " + "over the overnight rate " * 5
RATES = "--r-min 1 --r-max 4"
LINKS = f"banks.csv --links table.csv {RATES}"
EXPOSURES = f"--exposures table.csv {RATES}"
CORRIDOR = "banks.csv --corridor table.csv --date 2025-03-31"
LOANS = "lender,borrower,amount,{}\nA,B,1,{}\nA,C,2,{}\nA,B,3,{}\nA,C,4,{}\n"


def solve(line):
    return CliRunner().invoke(app, ["solve", *shlex.split(line), "--json"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("line", "table", "flags"),
    [
        (f"table.csv {RATES}", 'bank,budget (mn),"demand\n(zorks)"\nA,1,0\nB,0,2', 1),
        (f"table.csv {RATES}", "bank,budget (mn),demand ($zork)\nA,1,0\nB,0,2", 1),
        (f"table.csv {RATES}", "bank,position,position\nA,1,0\nB,-1,2", 1),
        (LINKS, f"lender,borrower,limit,{LONG}\nAsh,Yew,1,0.5", 2),
        (LINKS, 'lender,borrower,limit,"the ""fee"""\nAsh,Yew,1,0.5', 2),
        (LINKS, "lender,borrower,cost (% monthly)\nAsh,Yew,0.5", 1),
        (LINKS, ",Yew,Lime,\nAsh,1,2,9\nFir,2,1,8", 1),
        (EXPOSURES, ",A,B,\nA,0,4,6\nB,2,0,3", 1),
        (EXPOSURES, LOANS.format("Quartal", 1, 1, 2, 2), 2),
        (EXPOSURES, LOANS.format("Szenario", "Basis", "Basis", "Stress", "Stress"), 2),
        (EXPOSURES, LOANS.format("", 1, 1, 2, 2), 2),
        (EXPOSURES, LOANS.format("币种", "人民币", "人民币", "美元", "美元"), 2),
        (CORRIDOR, "date,floor,ceiling\n24/08/01,1,4\n25/01/27,2,3", 2),
    ],
)
def test_the_advice_works(tmp_path, monkeypatch, line, table, flags):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "banks.csv").write_text(BANKS)
    (tmp_path / "table.csv").write_text(table, encoding="utf-8")
    error = solve(line).stderr.partition("Error:")[2]
    advice = re.findall(r'--[a-z-]+ "[^"$`]*"', error)
    assert len(advice) == flags, error
    for flag in advice:
        assert json.loads((done := solve(f"{line} {flag}")).stdout or "0"), done.stderr


def test_drop_and_keep_name_rows_of_the_links(read):
    links = "lender,borrower,limit\nAsh,Yew,3\nGesamt A,alle,1\n"
    with pytest.raises(ValueError, match="`drop`"):
        read(links=links)
    assert read(links=links, drop="Gesamt A").game.limits.sum() == 3
    assert read(links=",Yew,Rest\nAsh,3,1\n", drop="Rest").game.limits.sum() == 3
    with pytest.raises(ValueError, match='No table has a row "Asj"'):
        read(links=links, drop=["Gesamt A", "Asj"])
