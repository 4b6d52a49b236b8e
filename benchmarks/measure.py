"""Timing in alternating bursts, processes with a time limit, and Markdown tables."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

BURST_SECONDS, FEWEST_ROUNDS = 0.05, 3


class Timing(NamedTuple):
    first: float
    """The first call, in s."""
    ms: float
    """The median over the bursts of the median call in each."""
    answer: Any


def race(runs: dict[str, Callable[[], Any]], seconds: float = 1.5) -> dict[str, Timing]:
    """Call each run once, and then give them bursts of calls in rotation, so that all meet the same load."""
    firsts = {name: _timed(run) for name, run in runs.items()}
    rounds, end = [], time.perf_counter() + seconds
    while len(rounds) < FEWEST_ROUNDS or time.perf_counter() < end:
        rounds.append({name: _burst(run) for name, run in runs.items()})
    return {
        name: Timing(first, 1e3 * statistics.median(times[name] for times in rounds), answer)
        for name, (first, answer) in firsts.items()
    }


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = run()
    return time.perf_counter() - start, answer


def _burst(run: Callable[[], Any]) -> float:
    times, end = [], time.perf_counter() + BURST_SECONDS
    while not times or time.perf_counter() < end:
        times.append(_timed(run)[0])
    return statistics.median(times)


def isolated(limit: float, function: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
    """The result of `function` in a new process, or a "note" on why there is none."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(theirs, function, args))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else {"note": f"over {limit:g} s"}
    except EOFError:
        return {"note": "crashed"}
    finally:
        process.kill()
        process.join()


def _child(connection: Connection, function: Callable[..., dict[str, Any]], args: tuple[Any, ...]) -> None:
    try:
        connection.send(function(*args))
    except ModuleNotFoundError as error:
        connection.send({"note": f"no {error.name}"})


def figure(value: float, digits: int = 3) -> str:
    """A few significant digits, without an exponent."""
    return f"{float(f'{value:.{digits}g}'):,g}"


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
