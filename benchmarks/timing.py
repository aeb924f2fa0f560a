"""Warmed-up timing, peak memory, and tables of the results."""

import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Timed(NamedTuple):
    nanoseconds: float
    """Per sample."""
    cores: float
    """CPU time over wall time."""
    answer: Any


def timed(work: Callable[[], Any], samples: int, repeats: int = 5) -> Timed:
    """The best of several runs after one to warm up."""
    answer, runs = work(), []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = min(runs)
    return Timed(wall / samples * 1e9, cpu / wall, answer)


def least_cpu_seconds(works: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """Of each work. They take turns, so that a slow spell of the machine hits all."""
    seconds = np.empty((rounds, len(works)))
    for turn, i in np.ndindex(seconds.shape):
        began = time.process_time()
        works[i]()
        seconds[turn, i] = time.process_time() - began
    return seconds.min(axis=0).tolist()


def agree(ours: Any, theirs: Any, tolerance: float) -> None:
    """Stop unless the answers match, over the part that both have, to a fraction of their size."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    common = tuple(slice(min(a, b)) for a, b in zip(ours.shape, theirs.shape, strict=True))
    gap = np.sqrt(np.mean((ours[common] - theirs[common]) ** 2) / np.mean(ours[common] ** 2))
    if not gap <= tolerance:
        raise SystemExit(f"the answers differ by {gap:.3g} of their size; times are not compared")


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    if sys.platform == "linux":  # where getrusage counts the parent's peak too
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """For measuring memory, since a process's peak never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def heading(*names: str) -> None:
    """Start a Markdown table."""
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
