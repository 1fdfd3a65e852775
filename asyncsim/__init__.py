"""Simulate asynchronous optimisation on virtual cores, then run the same code on real ones.

A scenario says what to minimise, with which solver, on what machine, and when to stop. `run` runs
one and returns a `Result`. Every name below has help of its own, and the command `asyncsim list`
names the built-in solvers, problems, machines and scenarios.

- To state a problem, use `Function`, `Network`, `Lasso`, `Logistic`, `Regression` or `Quadratic`.
- To write a method in plain Python, subclass `Method`. For a compiled one, subclass `Solver` and
  `Kernel`.
- To say where it runs, give a `Machine`, or a law of `Delays`.
- To compare settings, call `sweep`. To choose a step and a number of cores, call `advise`.
- To check a run against the theory, call `audit` and `bounds`.
- To tie a machine to measurements, call `calibrate`, `validate` or `fit`.
- To show results, call `Result.plot`, `plot_convergence`, `plot_speedup` or `report`.

Examples
--------
An update on eight virtual cores misses about seven other updates.

>>> import asyncsim
>>> result = asyncsim.run("diabetes-lasso", set={"machine.cores": 8})
>>> result.status, round(result.staleness.mean)
('converged', 7)
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
