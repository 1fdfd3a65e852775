"""Send a gradient's k largest entries, and keep the rest for later (Stich et al., 2018).

python scenarios/top_k.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import asyncsim


class TopK(asyncsim.Method):
    step: float = 0.0002
    keep: int = 4
    error_feedback: bool = True

    def compute(self, x, job):
        owed = self.step * job.gradient(x) + job.local.get("error", 0)
        places = np.argsort(-abs(owed))[: self.keep].astype(np.uint8)
        values = owed[places]
        if self.error_feedback:
            owed[places] = 0
            job.local["error"] = owed
        job.send(min(places.nbytes + values.nbytes, x.nbytes))
        return places, values

    def commit(self, x, change, job):
        places, values = change
        x[places] -= values


PROBLEM = asyncsim.Logistic(data="digits", positive=[0, 1, 2, 3, 4], lam=0.003, batch_size=16)
UPLINK = {"kind": "server", "server_bandwidth": 5000, "fetch_bytes": 0}  # fetching is free
MACHINE = {"cores": 8, "compute": {"law": "lognormal", "mean": 0.05}, "topology": UPLINK}
RIVALS = {
    "whole gradients": TopK(keep=1000),
    "top 4, with error feedback": TopK(),
    "top 4 alone": TopK(error_feedback=False),
}


def main(folder: Path, seconds: float = 60) -> dict[str, asyncsim.Result]:
    scenario = {"problem": PROBLEM, "machine": MACHINE, "stop": {"time": seconds}}
    results = {
        name: asyncsim.run(scenario, solver=method, record={"gap": True})
        for name, method in RIVALS.items()
    }
    asyncsim.plot_convergence(results, x="time", y="gap").figure.savefig(folder / "top-k.png")
    return results


if __name__ == "__main__":
    for name, result in main(Path(*sys.argv[1:2])).items():
        print(f"{name}: {result.updates:,} updates, error {result.metrics['gap']:.3f}")
