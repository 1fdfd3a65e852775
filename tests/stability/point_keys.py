"""The hashes under which sweeps save their points, over most kinds of table."""

from asyncsim.foundations import catalog
from asyncsim.problems.generators import GENERATORS
from asyncsim.studies.sweep.grid import expand

QUADRATIC = {"kind": "quadratic"}
MACHINE = {
    "cores": 2,
    "changes": [{"core": 0, "at": 1, "speed": 2}],
    "pauses": [{"core": 0, "at": 1, "duration": 2}],
    "failures": [{"core": 0, "at": 1}],
    "topology": {"kind": "graph", "edges": [{"between": [0, 1]}]},
}


def point_key(kind, name):
    if kind == "scenario":
        source = catalog.SCENARIOS.names()[name]
    elif kind == "generator":
        source = {"problem": {"kind": "lasso", "generator": GENERATORS.member(name)()}}
    elif kind == "law":
        source = {"problem": QUADRATIC, "machine": MACHINE | {"compute": name}}
    else:
        source = {"problem": QUADRATIC, kind: name}
    return expand(source, {"sweep": {"seed": [0]}}, "sim").points[0].key
