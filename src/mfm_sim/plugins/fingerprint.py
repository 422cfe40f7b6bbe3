"""Hashing code and its transitive imports, ignoring comments and docstrings."""

import ast
import dis
import hashlib
import re
from collections.abc import Iterable
from functools import cache, lru_cache
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType
from typing import Any

from mfm_sim.plugins.libraries import get_library_version

DependencyHashes = dict[str, str]
"""The hash or version of each dependency of a result, by name."""

PACKAGE = "mfm_sim"

# These modules validate, dispatch, schedule or summarise, and compute no stored number.
# tests/plugins/test_fingerprint.py traces replications to check that all other modules are in the cache key.
_UNHASHED_MODULES = re.compile(
    r"mfm_sim\.(exceptions|_validation|_utils|_text|_migrations|linalg\.threads|estimators\._tags|planning|isolation"
    r"|metrics\.(registry|statistics)|storage\.machine_info|plugins\.(?!seeding))"
)


def hash_parts(parts: Iterable[str | bytes | memoryview]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _strip_docstrings(node: ast.AST) -> None:
    if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
        node.body = [statement for statement in node.body if not _is_docstring(statement)]
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):  # Expressions contain no statements.
            _strip_docstrings(child)


@lru_cache(maxsize=1)  # A module's hash and imports are requested consecutively.
def _parse_without_docstrings(text: str) -> ast.Module:
    """Parse the source text and remove its docstrings."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):  # The error is reported if the module is executed.
        return ast.Module([ast.Return(ast.Constant(text))], [])
    _strip_docstrings(tree)
    return tree


@cache
def hash_source(text: str) -> str:
    return hash_parts([ast.unparse(_parse_without_docstrings(text))])


def normalize_bytecode(code: CodeType) -> tuple[Any, ...]:
    """Return the instructions and signature of a code object, without file, line numbers and docstring."""
    instructions = [
        (item.opname, normalize_bytecode(item.argval) if isinstance(item.argval, CodeType) else item.argval)
        for item in dis.get_instructions(code)
        if item.opname != "NOP"
    ]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags & 0x3FF
    # Python 3.11 hides the names of keyword arguments from `dis`.
    keywords = [constant for constant in code.co_consts if isinstance(constant, tuple)]
    return instructions, keywords, counts, code.co_varnames, code.co_exceptiontable


def _find_used_attributes(nodes: list[ast.AST], name: str) -> list[str]:
    """Return the attributes accessed on the variable `name`, or `*` if it has any other use."""
    uses = {node for node in nodes if isinstance(node, ast.Name) and node.id == name}
    attributes = [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.value in uses]
    return attributes if len(attributes) == len(uses) else ["*"]


def _get_unqualified_name(node: ast.expr) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


@cache
def find_imported_names(text: str, package: str = "") -> frozenset[str]:
    """Return the dotted name of everything that a module of `package` imports, inside functions too."""
    nodes, names = list(ast.walk(_parse_without_docstrings(text))), set()
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                names.add(alias.name)
                if alias.name == PACKAGE:
                    names |= {
                        f"{PACKAGE}.{member}"
                        for member in _find_used_attributes(nodes, alias.asname or PACKAGE)
                    }
        elif isinstance(node, ast.ImportFrom) and node.level <= package.count(".") + bool(package):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Call) and _get_unqualified_name(node.func).endswith(
            ("import_module", "__import__")
        ):
            names |= {str(argument.value) for argument in node.args[:1] if isinstance(argument, ast.Constant)}
    return frozenset(name for name in names if all(name.split(".")))


@cache
def _read_package_sources() -> dict[str, str]:
    """Read this package's sources once, so that later edits do not change the hash of the running code."""
    root = Path(__file__).resolve().parents[1]
    sources = {}
    for path in [*sorted(root.rglob("*.py")), root / "__init__.pyi"]:  # The stub lists the exports.
        if path.is_relative_to(root / "_shipped"):  # Only a wheel has the examples inside the package.
            continue
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        sources[name if path.parent == root else name.removesuffix(".__init__")] = path.read_text("utf-8")
    return sources


@cache
def hash_package_sources() -> str:
    return hash_parts(_read_package_sources().values())


@cache
def _resolve_package_modules(name: str) -> list[str]:
    """Return the modules of this package that a dotted name resolves to."""
    sources = _read_package_sources()
    exports = find_imported_names(sources[f"{PACKAGE}.__init__"], PACKAGE)
    names = [export for export in exports if name.rpartition(".")[2] in ("*", export.rpartition(".")[2])]
    candidates = (names if name.count(".") == 1 else []) or [name]
    return [
        module
        for candidate in candidates
        for module in (candidate, candidate.rpartition(".")[0])
        if module in sources
    ]


@cache
def _get_containing_package(module: str) -> str:
    """Return the package against which the relative imports of `module` are resolved."""
    is_package = any(name.startswith(f"{module}.") for name in _read_package_sources())
    return module if is_package else module.rpartition(".")[0]


@cache
def _compute_import_closure(names: frozenset[str]) -> tuple[DependencyHashes, list[str]]:
    module_hashes: DependencyHashes = {}
    pending, external_packages = list(names), set()
    while pending:
        name = pending.pop()
        if (top_level_name := name.partition(".")[0]) != PACKAGE:
            external_packages.add(top_level_name)
            continue
        if _UNHASHED_MODULES.match(name):
            continue
        for module in set(_resolve_package_modules(name)) - set(module_hashes):
            module_hashes[module] = hash_source(_read_package_sources()[module])[:16]
            pending += find_imported_names(_read_package_sources()[module], _get_containing_package(module))
    return module_hashes, sorted(external_packages)


def hash_dependencies(names: frozenset[str]) -> DependencyHashes:
    """Return the mfm-sim module hashes and library versions for the transitive imports of `names`."""
    return _compute_import_closure(names)[0] | find_library_versions(names)


def find_library_versions(names: frozenset[str]) -> DependencyHashes:
    """Return the installed version of each library among the transitive imports of `names`."""
    return {
        name: version for name in _compute_import_closure(names)[1] if (version := get_library_version(name))
    }
