"""Fails if files of the named packages import each other, even in a function or for typing."""

import graphlib
import sys

import grimp

sys.path.insert(0, ".")
graph = grimp.build_graph(*sys.argv[1:], cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    sys.exit("These files import each other: " + " -> ".join(reversed(error.args[1])))
