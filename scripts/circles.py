"""Fails if files of the named packages import each other, however late or indirectly they do."""

import ast
import graphlib
import sys
from pathlib import Path

import grimp


def imported_by_name(module: str) -> set[str]:
    """The names that a file may hand to ``import_module``.

    Where the argument is no literal, it may be made of any string in the file. An f-string is
    taken to put the file's own package before that string.
    """
    path = Path(*module.split("."))
    package = module if path.is_dir() else module.rpartition(".")[0]
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    nodes = list(ast.walk(ast.parse(file.read_bytes())))
    strings = {str(node.value).strip(".") for node in nodes if isinstance(node, ast.Constant)}
    names = set()
    for node in nodes:
        if not (isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module")):
            continue
        if isinstance(node.args[0], ast.Constant):
            names.add(node.args[0].value)
        elif isinstance(node.args[0], ast.JoinedStr):
            names |= {f"{package}.{string}" for string in strings}
        else:
            names |= {string for string in strings if "." in string}
    return names - {module}


sys.path.insert(0, ".")
graph = grimp.build_graph(*sys.argv[1:], cache_dir=None)
imports = {}
for module in graph.modules:
    plain = graph.find_modules_directly_imported_by(module)
    imports[module] = plain | (imported_by_name(module) & graph.modules)
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    sys.exit("These files import each other: " + " -> ".join(reversed(error.args[1])))
