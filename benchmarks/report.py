"""Results as rows of Markdown tables."""

from benchmarks.cases import Limit, Race
from benchmarks.racing import Result

CPU_COLUMNS = ("Work", "Mpixel/s", "Fastest peer", "Ratio", "Target", "Of a copy")
GPU_COLUMNS = (*CPU_COLUMNS[:4], "With transfers", "Peer with transfers", "Of a copy")
LIMIT_COLUMNS = ("Figure", "Measured", "Target")


def heading(columns: tuple[str, ...]) -> str:
    return f"\n{line(*columns)}\n|{'---|' * len(columns)}"


def race_line(race: Race, result: Result) -> str:
    peer = max(result.peers, key=result.peers.__getitem__, default=None)
    ratio = result.ours / result.peers[peer] if peer else None
    cells = [race.name, figure(result.ours)]
    cells += [f"{peer} {figure(result.peers[peer])}", f"{figure(ratio)}x"] if peer else ["", ""]
    if result.with_transfers:
        cells += [figure(result.with_transfers.get(name)) for name in ("gpufilt", peer)]
    elif race.target is None:
        cells.append("")
    else:
        cells.append(verdict(f"{race.target:,g}x", ratio is not None and ratio >= race.target))
    return line(*cells, f"{result.ours / result.copy:.1%}")


def limit_line(limit: Limit, value: float) -> str:
    target = ""
    if limit.at_most is not None:
        target = verdict(f"at most {limit.at_most:g}", value <= limit.at_most)
    elif limit.at_least is not None:
        target = verdict(f"at least {limit.at_least:g}", value >= limit.at_least)
    return line(limit.name, f"{figure(value)} {limit.unit}", target)


def verdict(target: str, met: bool) -> str:
    return target if met else f"{target}, **missed**"


def figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
