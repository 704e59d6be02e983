"""The course of a command that answers one market at a time: read, answer, save and print."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lendjax.cli import cache, output, saving
from lendjax.cli.inputs import Inputs

if TYPE_CHECKING:
    import pandas as pd

    from lendjax.tables import Markets


class Answer(NamedTuple):
    """What a command has found for one market."""

    record: dict  # what `--json` prints
    show: Callable[[dict], None]  # prints that record for people
    tables: Sequence["pd.DataFrame"] = ()  # what `--out` writes, one for each path
    scenario: Sequence[str] = ()  # the changes that the answer is about, which a workbook lists


def answer_each(
    inputs: Inputs,
    answer: Callable[["Markets", str], Answer],
    json: bool,
    plot: Path | None,
    paths: Sequence[Path] = (),
    more_inputs: Sequence[Path] = (),
) -> None:
    """Call `answer(market, prefix)` for each market, then save the tables and print the answers.

    If there are several markets, the prefix names one in a message, and every record and table
    starts with the market's name.
    """
    files = [*inputs.files, *more_inputs]
    saving.check_plot(plot, files)
    cache.allow()
    answers = []
    for label, market in inputs.each_market(plot):
        record, show, tables, scenario = answer(market, output.prefix(label))
        labelled = [table.assign(**label)[[*label, *table]] for table in tables]
        answers.append(Answer(label | record, show, labelled, scenario))
    import pandas as pd

    joined = {
        path: pd.concat([each.tables[k] for each in answers], ignore_index=True)
        for k, path in enumerate(paths)
    }
    saving.save(joined, files, market.unit, [x for each in answers for x in each.scenario])
    if json:
        output.print_json([each.record for each in answers], single=inputs.by is None)
    else:
        for each in answers:
            each.show(each.record)
