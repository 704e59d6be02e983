"""Turn measurements into the tables and figures of the performance page."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from lendjax.plots import accuracy
from lendjax.selfcheck.accuracy import Trial

_OURS = ("Newton", "ProjectedGradient")


def replace_block(page: Path, name: str, text: str) -> None:
    """Put `text` between the page's markers for `name`, or at its end if it has none."""
    block = f"<!-- {name} -->\n{text}\n<!-- end -->"
    old = page.read_text(encoding="utf-8") if page.exists() else ""
    marked = re.compile(rf"<!-- {re.escape(name)} -->.*?<!-- end -->", re.DOTALL)
    new = marked.sub(lambda _: block, old) if marked.search(old) else f"{old}\n{block}\n"
    page.write_text(new, encoding="utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def duration(seconds: float) -> str:
    if seconds < 1e-4:
        return f"{1e6 * seconds:.3g} µs"
    return f"{1e3 * seconds:,.0f} ms" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def _cell(row: dict) -> str:
    if not row["seconds"]:
        return "not run"
    return f"{'over ' * row.get('cut', False)}{duration(row['seconds'])} ({row['error']:.0e})"


def _races(rows: list[dict], key: str, title: str) -> str:
    """A row per value of `key`: each solver's time per game and error, and lendjax's lead."""
    solvers, lines = list(dict.fromkeys(row["solver"] for row in rows)), []
    for value in dict.fromkeys(row[key] for row in rows):
        race = {row["solver"]: row for row in rows if row[key] == value}
        best = min(r["seconds"] for k, r in race.items() if k not in _OURS and r["seconds"])
        lead = f"**{best / race['Newton']['seconds']:.0f} ×**"
        lines.append([value, lead, *(_cell(race[solver]) for solver in solvers)])
    return table([title, "lead", *(f"`{k}`" if k in _OURS else k for k in solvers)], lines)


def gpu_table(found: dict[str, dict], setting: str) -> str:
    """A row per batch, and a column for each of `found`, of which the first is the CUDA kernel."""
    lines = []
    for batch, ours in next(iter(found.values())).items():
        race = [rows.get(batch, {"seconds": None}) for rows in found.values()]
        best = min(row["seconds"] for row in race[1:] if row["seconds"])
        lines.append([batch, f"**{best / ours['seconds']:.2g} ×**", *map(_cell, race)])
    return f"{setting}\n\n{table(['shocked copies', 'lead', *found], lines)}"


def _other_figures(found: dict) -> Iterable[tuple[str, str]]:
    closed, costs, system = found["closed_form"], found["gradient_and_scaling"], found["system"]
    yield (
        "`market_rate`, 100,000 games of 100 × 100 without frictions",
        f"{closed['numpy'] / closed['lendjax']:.1f} × NumPy ({duration(closed['lendjax'])}; "
        f"answers {closed['error']:.0e} apart); "
        f"{closed['lendjax'] / closed['read']:.1f} × the read",
    )
    yield (
        "value with gradient, over the value",
        f"{costs['with gradient'] / costs['value']:.2f} × at 32 × 32; "
        f"{system['with gradient'] / system['value']:.2f} × on the banking system",
    )
    ratios = (f"{ratio:.2f} × for {name}" for name, ratio in found["tiers"].items())
    yield "the banking system with two tiers, over without", "; ".join(ratios)
    yield "ten times the games", f"{costs['ten times'] / costs['value']:.1f} × the time"
    yield (
        f"all {system['banks']:,} exits of the banking system",
        f"{system['exits']:.1f} s, or {system['exits'] / system['PIQP']:.0f} solves by PIQP",
    )
    large = found["large"]
    yield (
        f"{large['banks']:,} banks with {large['links']:,} links",
        f"{duration(large['seconds'])}; {large['per link']:.1f} × the banking system's time per "
        f"link; {large['bytes'] / 1e9:.2f} GB",
    )
    one, two = found["cores"][0], found["cores"][-1]
    gains = (f"{one[k] / two[k]:.2f} × for {k if k == 'ensemble' else f'`{k}`'}" for k in one)
    yield "two cores, over one", ", ".join(gains)
    first = found["first_answer"]
    race = {r["solver"]: r["seconds"] for r in found["frictions"] if r["size"] == first["size"]}
    repaid = ""
    if race:
        games = (first["lendjax"] - first["PIQP"]) / (race["PIQP"] - race["Newton"])
        repaid = f"; repaid after {round(games, -1):,.0f} games"
    yield (
        "the first answer of a new process, 32 × 32, two cores",
        f"{first['lendjax']:.1f} s, and {first['PIQP']:.1f} s for PIQP{repaid}",
    )
    many = found["large_ensemble"]
    yield (
        f"an ensemble of {many['games']:,} games of 32 × 32 without frictions, two cores",
        f"{many['seconds']:.0f} s; {many['bytes'] / 1e9:.2f} GB",
    )
    ratios = (f"{ratio:.2f} × at {name}" for name, ratio in found["gradient_cost"].items())
    yield "`expect`: value with gradient, over the value", "; ".join(ratios)
    many = found["large_gradient"]
    yield (
        f"that gradient over {many['games']:,} games of 8 × 8, with its compilation",
        f"{many['seconds']:.0f} s; {many['bytes'] / 1e9:.2f} GB",
    )
    yield from found["commands"].items()


def speed_tables(found: dict) -> str:
    return "\n\n".join(
        [
            found["setting"],
            _races(found["families"], "network", "network"),
            _races(found["frictions"], "case", "dense"),
            table(["work", "measured"], _other_figures(found)),
        ]
    )


def speed_figure(found: dict, path: Path) -> None:
    figure = Figure(figsize=(7.5, 4), dpi=110, layout="constrained")
    ax, rows = figure.subplots(), [r for r in found["frictions"] if r["seconds"]]
    rows = [row for row in rows if "shocked" not in row["case"]]
    for name in dict.fromkeys(r["solver"] for r in rows):
        points = [(r["size"], 1e3 * r["seconds"]) for r in rows if r["solver"] == name]
        label, style = (f"lendjax {name}", "o-") if name in _OURS else (name, ".--")
        ax.loglog(
            *zip(*points, strict=True), style, label=label, linewidth=2.5 if name in _OURS else 1
        )
    sizes = sorted({r["size"] for r in rows})
    ax.set_xticks(sizes, [f"{size} × {size}" for size in sizes])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="lenders × borrowers, with frictions", ylabel="time per game on one core (ms)")
    ax.set_title(f"JAX {found['machine']['jax']}, float64")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(path)


def compiling_table(paths: dict[str, dict], setting: str) -> str:
    """A row for each call, and a column for each of `paths`."""
    calls = next(iter(paths.values()))
    rows = ([call, *(f"{times[call]:.2g} s" for times in paths.values())] for call in calls)
    return f"{setting}\n\n{table(['work', *paths], rows)}"


def power_table(rows: list[dict], setting: str) -> str:
    header = ["network", "lead", "`market_power`", "its first call", "PIQP", "rates apart"]
    lines = (
        [
            row["network"],
            f"**{row['PIQP'] / row['market_power']:.2g} ×**",
            *(duration(row[name]) for name in ("market_power", "first", "PIQP")),
            f"{row['apart']:.0e}",
            f"{row['decompose'] / row['solve']:.1f} ×",
        ]
        for row in rows
    )
    return f"{setting}\n\n{table([*header, '`decompose` over `solve`'], lines)}"


def accuracy_table(trials: list[Trial], setting: str) -> str:
    header = [
        "solver",
        "precision",
        "converged",
        "mean steps",
        "time per game",
        "median error",
        "worst error",
    ]
    body = (
        [
            f"`{trial.solver}`",
            trial.precision,
            f"{trial.converged:,}",
            f"{trial.steps:.1f}",
            duration(1 / trial.games_per_second),
            f"{trial.median_error:.0e}",
            f"{trial.error:.0e}",
        ]
        for trial in trials
        if trial.limit is None
    )
    return f"{setting}\n\n{table(header, body)}"


def accuracy_figure(trials: list[Trial], path: Path) -> None:
    figure = Figure(figsize=(10, 4), dpi=110, layout="constrained")
    by_steps, by_time = figure.subplots(1, 2, sharey=True)
    accuracy.errors(trials, by_steps)
    accuracy.errors(trials, by_time, by_time=True)
    by_time.label_outer()
    figure.savefig(path)
