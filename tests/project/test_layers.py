"""Each part of the package imports only from the parts below it."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "jaxqp"
LAYERS = [
    {"_status", "_certificate", "_plan", "_sharding", "_target", "_compiler"},
    {"_vectors"},
    {"_solution", "_control", "_batch", "_binding"},
    {"_inputs"},
    {"_method", "_linear"},
    {"_derivative", "_paper"},
    {"_layer", "_parameters"},
    {"_bounded", "_history"},
    {"_api"},
    {"_diagnosis"},
    {"__init__"},
    {"cvxpy", "torch"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "jaxqp":
                    yield rest[0] if rest and rest[0] in LEVEL else "__init__"


def test_no_import_runs_against_the_layers():
    imports = {
        (file.relative_to(PACKAGE).parts[0].removesuffix(".py"), part)
        for file in PACKAGE.rglob("*.py")
        for part in imported_parts(file)
    }
    assert ("_layer", "_derivative") in imports
    assert not {(user, used) for user, used in imports if user != used and LEVEL[used] >= LEVEL[user]}
