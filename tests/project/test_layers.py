import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "asyncsim"
LAYERS = [
    "errors __version__",
    "usercode",
    "foundations",
    "jit",
    "data",
    "timing",
    "problems",
    "solvers methods",
    "result scenario",
    "engines",
    "studies",
    "reports",
    "cli __init__ __main__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def imported_parts(tree):
    """(part of the package, whether the import waits for a call) for each import."""
    at_top = set(tree.body)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "asyncsim":
            parts = node.module.split(".")[1:2] or [alias.name for alias in node.names]
            yield from ((part, node not in at_top) for part in parts)


def test_imports_run_one_way():
    wrong = [
        f"{file.relative_to(PACKAGE)} imports {part}"
        for file in PACKAGE.rglob("*.py")
        for part, deferred in imported_parts(ast.parse(file.read_text(encoding="utf-8")))
        if RANK[part] > RANK[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        and not (deferred and part == "reports")  # a result's plot methods
    ]
    assert wrong == []


def test_no_engine_names_a_solver():
    from asyncsim.solvers import SOLVERS

    files = [*(PACKAGE / "engines").rglob("*.py"), *(PACKAGE / "timing").rglob("*.py")]
    text = {file: file.read_text(encoding="utf-8").lower() for file in files}
    assert [(f, n) for f in text for n in SOLVERS.members if f'"{n}"' in text[f]] == []
