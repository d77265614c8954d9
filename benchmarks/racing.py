"""Running a race: compare the results, then time them."""

import os
import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpufilt as gf
from benchmarks import timing
from benchmarks.cases import Filter, Peer, Race
from benchmarks.inputs import SIDE
from benchmarks.peers import one_thread
from gpufilt.core.layout import find_layout

LARGE_SIDE = 2 * SIDE
_WINDOWS_PER_CROP = 8


class Duel(NamedTuple):
    """Our speed and the fastest peer's under other conditions, in Mpixel/s."""

    ours: float
    peer: float | None


class Result(NamedTuple):
    """Speeds in Mpixel/s."""

    ours: float
    copy: float
    peers: dict[str, float]
    with_transfers: dict[str, float]
    """On a GPU: the same from host to host, ours under "gpufilt"."""
    remarks: dict[str, list[str]]
    """For each peer, how its run was unlike ours."""
    one_thread: Duel | None = None
    large: Duel | None = None

    @property
    def fastest(self) -> str | None:
        return max(self.peers, key=self.peers.__getitem__, default=None)


def check(race: Race, device: str) -> list[Peer]:
    """The peers to time on ``device``, once their results are found to be ours."""
    image = race.make()
    if device != "cpu":
        _compare(race, _gpu_against_cpu(race.ours(image)), image, device)
    return [peer for peer in _entered(race, device) if _agrees(race, peer, image, device)]


def run(race: Race, device: str) -> Result:
    peers, image = check(race, device), race.make()
    remarks = {peer.name: _remarks(peer, image, device) for peer in peers}
    return _time(race, peers, device)._replace(remarks=remarks)


def run_again(race: Race, earlier: Result, device: str) -> Result:
    """Each entrant's best speed, over ``earlier`` and another run."""

    def best(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
        return {name: max(speed, second[name]) for name, speed in first.items()}

    later = _time(race, [x for x in _entered(race, device) if x.name in earlier.peers], device)
    return earlier._replace(
        ours=max(earlier.ours, later.ours),
        copy=max(earlier.copy, later.copy),
        peers=best(earlier.peers, later.peers),
        with_transfers=best(earlier.with_transfers, later.with_transfers),
    )


def with_duels(race: Race, result: Result) -> Result:
    """On the CPU, race the fastest peer again: on one thread each, and on a larger image."""
    image = race.make()
    peers = [peer for peer in _entered(race, "cpu") if peer.name == result.fastest]
    with one_thread():
        result = result._replace(one_thread=_duel(race, peers, image))
    if image.shape[:2] != (SIDE, SIDE):
        return result
    large = np.pad(image, [(0, LARGE_SIDE - SIDE)] * 2 + [(0, 0)] * (image.ndim - 2), "symmetric")
    for peer in peers:
        if peer.crop is None:
            _compare(race, peer, large, "cpu")
    return result._replace(large=_duel(race, peers, large))


def _entered(race: Race, device: str) -> list[Peer]:
    least = _WINDOWS_PER_CROP * race.window
    peers = race.peers if device == "cpu" else race.gpu_peers
    return [peer._replace(crop=peer.crop and max(peer.crop, least)) for peer in peers]


def _remarks(peer: Peer, image: Any, device: str) -> list[str]:
    crop = corner(image, peer.crop)
    remarks = [f"{peer.crop}x{peer.crop} crop"] if crop.size < image.size else []
    has_choice = device == "cpu" and (os.cpu_count() or 1) > 1
    if has_choice and timing.uses_one_core(partial(peer.run, crop)):
        remarks.append("one core")
    return remarks


def _entrants(race: Race, peers: list[Peer], image: Any) -> list[tuple[str, Filter, Any]]:
    rivals = [(peer.name, peer.run, corner(image, peer.crop)) for peer in peers]
    return [("gpufilt", race.ours, image), *rivals]


def _duel(race: Race, peers: list[Peer], image: Any) -> Duel:
    ours, *theirs = _speeds(_entrants(race, peers, image), "cpu", on_device=True).values()
    return Duel(ours, max(theirs, default=None))


def _time(race: Race, peers: list[Peer], device: str) -> Result:
    image = race.make()
    entrants, copy = _entrants(race, peers, image), ("copy", lambda array: array.copy(), image)
    speeds = _speeds([*entrants, copy], device, on_device=True)
    with_transfers = {} if device == "cpu" else _speeds(entrants, device, on_device=False)
    return Result(speeds.pop("gpufilt"), speeds.pop("copy"), speeds, with_transfers, {})


def _speeds(
    entrants: list[tuple[str, Filter, Any]], device: str, on_device: bool
) -> dict[str, float]:
    runs = [
        partial(function, gf.to_device(image, device))
        if on_device
        else partial(_host_to_host, function, image, device)
        for _, function, image in entrants
    ]
    times = timing.best_times(runs, timing.wall_clock if device == "cpu" else timing.cuda_clock)
    return {
        name: pixels(image) / seconds / 1e6
        for (name, _, image), seconds in zip(entrants, times, strict=True)
    }


def _host_to_host(function: Filter, image: Any, device: str) -> Any:
    return gf.to_device(function(gf.to_device(image, device)), "cpu")


def _gpu_against_cpu(expected: Any) -> Peer:
    tolerance = 1e-4 * float(np.abs(expected).max()) if expected.dtype.kind == "f" else 1
    return Peer("the CPU", lambda image: expected, tolerance)


def _agrees(race: Race, peer: Peer, image: Any, device: str) -> bool:
    try:
        _compare(race, peer, corner(image, peer.crop), device)
    except ModuleNotFoundError as error:
        reason = f"{error.name} is not installed"
    except Exception as error:
        if device == "cpu":
            raise
        # Our result has been held against the CPU's, so this is no reason to lose the table.
        reason = f"it failed: {type(error).__name__}: {error}"
    else:
        return True
    print(f"{race.name}: {peer.name} is left out, as {reason}", file=sys.stderr)
    return False


def _compare(race: Race, peer: Peer, image: Any, device: str) -> None:
    ours = _host_to_host(race.ours, image, device)
    theirs = _host_to_host(peer.reference or peer.run, image, device)
    theirs = peer.comparable(theirs) if peer.comparable else theirs
    if peer.frame:
        ours, theirs = (_inside(result, peer.frame) for result in (ours, theirs))
    if ours.shape != theirs.shape or not np.allclose(
        ours.astype(float), theirs.astype(float), rtol=0, atol=peer.tolerance, equal_nan=True
    ):
        raise AssertionError(f"{race.name}: our result is not that of {peer.name}")


def _part(image: Any, part: slice) -> Any:
    axes = find_layout(image.shape, "auto").image_axes
    return image[tuple(part if axis in axes else slice(None) for axis in range(image.ndim))]


def corner(image: Any, side: int | None) -> Any:
    return np.ascontiguousarray(_part(image, slice(side)))


def _inside(image: Any, frame: int) -> Any:
    return _part(image, slice(frame, -frame))


def pixels(image: Any) -> int:
    images, rows, columns, _ = find_layout(image.shape, "auto").planes
    return images * rows * columns
