"""A contract for import-linter, whose own see modules but not the names that are imported from them."""

import ast
from pathlib import Path

from importlinter import Contract, ContractCheck, output


def breaches(source, module):
    """The lines of a module that import another package's private module or name, or hide an import."""
    tree, package = ast.parse(source), module.split(".")[:2]
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for alias in node.names:
            parts = f"{prefix}{alias.name}".split(".")
            if parts[0] != "torchrf":
                continue
            private = [part for part in parts[1:] if part.startswith("_") and not part.endswith("__")]
            if parts[:2] != package and set(private) - {"_core"}:
                yield node.lineno, f"imports the private {'.'.join(parts)}"
            elif node not in tree.body:
                yield node.lineno, f"hides its import of {'.'.join(parts)}"


class OpenImports(Contract):
    def check(self, graph, verbose):
        found = [
            f"{file}:{line} {what}"
            for file in sorted(Path("torchrf").rglob("*.py"))
            for line, what in breaches(file.read_text(), ".".join(file.with_suffix("").parts))
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for line in check.metadata["found"]:
            output.print_error(line, bold=False)
