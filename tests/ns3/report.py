#!/usr/bin/env python3
"""report.py [SCENARIO...] [--seeds 1,2,3,4]: means and intervals, beside the oracle's. Run from the project's root."""
import argparse
import math
import random
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor

sys.dont_write_bytecode = True
import run
from scenarios import SCENARIOS

# The figures to show for each scenario.
LATE = "lost_or_late_percent"
ROWS: dict[str, list[str]] = {
    "site-quiet": [LATE, "air_percent"],
    **{name: [LATE] for name in "site site-pi site-n noisy walk walk-pi walk-mixed crowd announce announce-pi".split()},
    "site-busy": [LATE, "tcp_mbps"],
    "video": [LATE, "tcp_mbps"],
    "relay-lost": ["lost_percent", "longest_gap_ms", "tcp_mbps"],
    **{name: ["tcp_mbps"] for name in "chain chain-fading hop-n chain-n chain-fading-n uplink".split()},
}
HEADINGS: dict[str, str] = {
    LATE: "lost or late, %",
    "lost_percent": "lost, %",
    "air_percent": "air, %",
    "longest_gap_ms": "longest gap, ms",
    "tcp_mbps": "TCP, Mb/s",
}
# The 97.5th percentile of Student's t, from one degree of freedom on. The last is used for any more.
STUDENT: list[float] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228]


def interval(samples: list[float]) -> str:
    """The mean, and half the width of its 95 % confidence interval."""
    mean = statistics.mean(samples)
    margin = STUDENT[min(len(samples) - 1, len(STUDENT)) - 1] * statistics.stdev(samples) / math.sqrt(len(samples))
    size = max(abs(mean), margin)
    decimals = 2 if size < 10 else 1 if size < 100 else 0
    return f"{mean:.{decimals}f} ±{margin:.{decimals}f}"


def results(scenario: str, routing: str, seeds: list[int]) -> list[dict[str, float]]:
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda seed: run.run(scenario, routing, seed), seeds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(ROWS))
    parser.add_argument("--seeds", default="1,2,3,4", type=lambda text: [int(seed) for seed in text.split(",")])
    arguments = parser.parse_args()
    if len(arguments.seeds) < 2 or set(arguments.scenarios) - set(ROWS):
        parser.error(f"give two seeds or more, and scenarios from: {' '.join(ROWS)}")
    run.build()
    print("| scenario | figure | meshd | oracle | difference |\n| --- | --- | --- | --- | --- |")
    for scenario in arguments.scenarios:
        # The oracle has no multicast.
        has_oracle = "oracle" in SCENARIOS[scenario](random.Random(0)).routing
        runs = [results(scenario, routing, arguments.seeds) for routing in ["meshd", "oracle"][: 1 + has_oracle]]
        for figure in ROWS[scenario]:
            columns = [[result[figure] for result in routing] for routing in runs]
            if has_oracle:
                # A seed gives both the same layout, so the difference is taken seed by seed.
                columns.append([ours - theirs for ours, theirs in zip(*columns)])
            cells = [f"`{scenario}`", HEADINGS[figure], *map(interval, columns), *[""] * (3 - len(columns))]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
