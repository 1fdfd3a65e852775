"""A block method of one's own, under inconsistent reads, with each rule of selection.

python scenarios/own_blocks.py [FOLDER]
"""

import sys
from pathlib import Path

import asyncsim


class ProximalBlocks(asyncsim.Method):
    updates_blocks = True

    def setup(self, x, cores):
        self.step = 1 / self.lipschitz

    def compute(self, x, job):
        return job.block_gradient(x)

    def commit(self, x, slope, job):
        x[job.block] = job.prox(x[job.block] - self.step * slope, self.step)


SCENARIO = {
    "problem": asyncsim.Lasso(data="diabetes", standardize=True, intercept=True, lam=1),
    "solver": ProximalBlocks(),
    "machine": {"cores": 4, "compute": "exponential", "reads": "inconsistent"},
    "stop": {"updates": 2000},
}


def main(folder: Path) -> dict[str, asyncsim.Result]:
    rules = "uniform", "cyclic", "shuffled"
    results = {rule: asyncsim.run(SCENARIO, selection=rule) for rule in rules}
    ax = asyncsim.plot_convergence(results, x="time", y="stationarity")
    ax.figure.savefig(folder / "own-blocks.png")
    return results


if __name__ == "__main__":
    for rule, result in main(Path(*sys.argv[1:2])).items():
        audit = asyncsim.audit(result)
        print(
            f"{rule}: fresh draws {audit.memoryless}, {audit.inconsistent_share:.0%} inconsistent"
        )
