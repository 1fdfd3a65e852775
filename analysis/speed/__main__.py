"""Measure every speed and memory target, and print a Markdown table. Run nothing else meanwhile.

python analysis/speed [NAME ...] [--news20 FILE]
"""

import argparse
from pathlib import Path

import cancelling
import native
import networks
import plain
import processes
import residuals
import sharing
import simulated
import solving
from measuring import Options
from threadpoolctl import threadpool_limits

BENCHMARKS = {
    benchmark.__name__.replace("_", "-"): benchmark
    for benchmark in (
        simulated.against_simpy,
        simulated.against_bare,
        simulated.many_cores,
        simulated.sharing,
        simulated.monitoring,
        processes.long_run,
        native.one_worker,
        native.two_workers,
        native.two_workers_sparse,
        residuals.dense_residual,
        residuals.sparse_residual,
        native.logistic_update,
        native.second_start,
        plain.plain_method,
        plain.plain_memory,
        plain.plain_growth,
        plain.plain_cores,
        plain.plain_workers,
        cancelling.ringmaster,
        sharing.shared_link,
        sharing.parked_clients,
        networks.networks,
        solving.solve_dense,
        solving.solve_sparse,
        processes.more_features,
        processes.start_up,
        processes.first_run,
        processes.advice,
    )
}
VERDICTS = {True: "met", False: "**missed**", None: ""}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure asyncsim's speed and memory.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(BENCHMARKS)}")
    parser.add_argument("--news20", type=Path, help="news20.bz2, from the LIBSVM collection")
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    if unknown := set(given.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {min(unknown)}; choose from {', '.join(BENCHMARKS)}")
    print("| Measure | Target | Median (range) | | Detail |\n| --- | --- | --- | --- | --- |")
    for name in given.names or BENCHMARKS:
        with threadpool_limits(1):  # idle BLAS threads spin, and would slow the next trial
            for row in BENCHMARKS[name](Options(given.repeats, given.news20)):
                cells = row.measure, row.target, row.measured, VERDICTS[row.met], row.detail
                print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
