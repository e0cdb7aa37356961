"""Timing and tables for the benchmarks."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The last result, and the median time in seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, statistics.median(seconds)


def psnr(image: torch.Tensor, truth: torch.Tensor) -> float:
    return float(10 * torch.log10(255**2 / (image - truth).double().square().mean()))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
