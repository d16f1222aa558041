"""Imports point only downward, and what is public stays as it is."""

import ast
import inspect
import subprocess
import sys
from collections import Counter
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import jaxkrige as jk

PACKAGE = Path(jk.__file__).parent
LAYERS = (
    ("_records", "_migration", "_messages", "_extras"),
    ("_numerics", "_input"),
    ("_models",),
    ("_data",),
    ("_kriging",),
    ("_simulation", "_variography"),
    ("_fitting",),
    ("_results",),
    ("_uncertainty",),
    ("_workflow",),
    ("_verbs",),
    ("_files", "plot", "sklearn", "dask"),
    ("_cli", "__main__", "__init__"),
)
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, _, rest in (name.partition(".") for name in names):
            if package == "jaxkrige":
                yield rest.partition(".")[0]


def test_imports_point_downward():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {part or 'jaxkrige'}"
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
        if HEIGHT.get(part, HEIGHT["__init__"])
        > HEIGHT[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert not upward


def test_each_class_has_its_own_name():
    """Pickles and exported programs name a class without its module."""
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1 and name[0] != "_"] == []


def test_tests_mirror_the_package():
    def folders(root):
        found = {path.parent.relative_to(root) for path in root.rglob("*.py")}
        return {str(folder).lstrip("_") for folder in found}

    assert folders(Path(__file__).parent) == folders(PACKAGE)


def test_the_verbs_load_no_optional_library():
    optional = {"pandas", "matplotlib", "rich", "typer", "optax", "blackjax", "xarray", "sklearn"}
    code = f"import sys, jaxkrige; jaxkrige.krige; assert not {optional} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def signature(function):
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if not p.name.startswith("_")
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def described(name, thing):
    if not inspect.isclass(thing):
        yield name + signature(thing)
        return
    if not issubclass(thing, Warning):
        yield name + signature(thing)
    members = {field.name for field in fields(thing)} if is_dataclass(thing) else set()
    for base in thing.__mro__:
        members |= set(vars(base)) if base.__module__.startswith("jaxkrige") else set()
    yield name
    for member in sorted(m for m in members if not m.startswith(("_", "set_"))):
        value = getattr(thing, member, None)
        yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def public_interface():
    from typer.main import get_command

    from jaxkrige._cli.commands import app

    for prefix, module in {
        "": jk,
        "plot.": jk.plot,
        "sklearn.": jk.sklearn,
        "dask.": jk.dask,
    }.items():
        for name in module.__all__:
            yield from described(prefix + name, getattr(module, name))
    for name, command in sorted(get_command(app).commands.items()):
        for option in command.params:
            yield f"jaxkrige {name} {' '.join(option.opts + option.secondary_opts)}"


def parameters(line):
    """Of a pinned call: those that may be given by position, and the keywords."""
    found = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults

    def described(names, values):
        return [(name.arg, value and ast.unparse(value)) for name, value in zip(names, values)]

    keywords = described(found.kwonlyargs, found.kw_defaults) + [("**", "")] * bool(found.kwarg)
    return described(found.args, defaults), keywords


def still_allows(new, old):
    (first, keywords), (earlier, named) = parameters(new), parameters(old)
    added = [*first[len(earlier) :], *(set(keywords) - set(named))]
    optional = all(default is not None for _, default in added)
    return first[: len(earlier)] == earlier and set(named) <= set(keywords) and optional


def test_public_names_and_signatures_are_pinned():
    """Programs depend on every line of the file. Add to it, and take nothing away."""
    pytest.importorskip("sklearn")
    pytest.importorskip("dask")
    pinned = (Path(__file__).parent / "fixtures" / "interface.txt").read_text().splitlines()
    current = list(public_interface())
    assert [line for line in current if line not in pinned] == []
    calls = {line.partition("(")[0]: line for line in current if "(" in line}
    for old in set(pinned) - set(current):
        assert "(" in old and still_allows(calls[old.partition("(")[0]], old), old
