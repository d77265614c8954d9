"""Results as rows of Markdown tables."""

from benchmarks.cases import Limit, Race
from benchmarks.racing import LARGE_SIDE, Duel, Result

_RACE_COLUMNS = ("Work", "Mpixel/s", "Fastest peer", "Ratio")
CPU_COLUMNS = (
    *_RACE_COLUMNS,
    "Target",
    "One thread",
    f"{LARGE_SIDE}x{LARGE_SIDE}",
    "Of a copy",
    "Other peers",
)
GPU_COLUMNS = (*_RACE_COLUMNS, "With transfers", "Peer with transfers", "Of a copy", "Other peers")
LIMIT_COLUMNS = ("Figure", "Measured", "Target")


def heading(columns: tuple[str, ...]) -> str:
    return f"\n{line(*columns)}\n|{'---|' * len(columns)}"


def race_line(race: Race, result: Result) -> str:
    peer = result.fastest
    ratio = result.ours / result.peers[peer] if peer else None
    cells = [race.name, figure(result.ours)]
    cells += [_peer_cell(result, peer), f"{figure(ratio)}x"] if peer else ["", ""]
    if result.with_transfers:
        cells += [figure(result.with_transfers.get(name)) for name in ("gpufilt", peer)]
    else:
        cells += [_target_cell(race, result), *map(_duel_cell, (result.one_thread, result.large))]
    others = "; ".join(_peer_cell(result, name) for name in result.peers if name != peer)
    return line(*cells, f"{result.ours / result.copy:.1%}", others)


def _peer_cell(result: Result, name: str) -> str:
    remarks = ", ".join(result.remarks[name])
    return f"{name} {figure(result.peers[name])}" + (f" ({remarks})" if remarks else "")


def _target_cell(race: Race, result: Result) -> str:
    if race.target is None:
        return ""
    name = race.peers[0].name
    speed = result.peers.get(name, float("inf"))
    target = f"{race.target:,g}x" + ("" if name == result.fastest else f" {name}")
    return verdict(target, result.ours >= race.target * speed)


def _duel_cell(duel: Duel | None) -> str:
    if duel is None:
        return ""
    return figure(duel.ours) + (f"; {figure(duel.ours / duel.peer)}x" if duel.peer else "")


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
