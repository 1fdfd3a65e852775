"""How many local steps are best, by the clock, when sixteen workers share a server's link?

python scenarios/local_steps.py [FOLDER]
"""

import sys
from pathlib import Path

import asyncsim

PROBLEM = asyncsim.Logistic(
    data="digits", positive=[0, 1, 2, 3, 4], lam=0.003, batch_size=16, shards={"by": "label"}
)
MODEL = {"fetch_bytes": 4e6, "send_bytes": 4e6}  # as if it had a million parameters
MACHINE = {
    "cores": 16,
    "compute": {"law": "lognormal", "mean": 0.05},
    "topology": {"kind": "server", "latency": 0.01, "server_bandwidth": 125e6} | MODEL,
}


def main(folder: Path, seconds: float = 60) -> asyncsim.Sweep:
    done = asyncsim.sweep(
        problem=PROBLEM,
        solver={"name": "fedavg", "step": 0.002},
        machine=MACHINE,
        stop={"time": seconds},
        record={"gap": True, "every": 16},
        grid={"solver.local_steps": [1, 4, 16, 64, 256]},
    )
    done.plot("gap", "time").figure.savefig(folder / "local-steps.png")
    return done


if __name__ == "__main__":
    print(main(Path(*sys.argv[1:2])).results[["solver.local_steps", "updates", "gap"]])
