"""The shape of the source: what may import what, and whose private names may be used where.

Each check takes the source as a mapping from path to text, so that it can be shown a faulty one.
"""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import find_spec, resolve_name
from itertools import pairwise
from pathlib import Path
from pkgutil import resolve_name as load

import pytest

ROOT = Path(__file__).parent.parent
SOURCE = {
    path.relative_to(ROOT).as_posix(): path.read_text()
    for layer in ("sketches", "transforms", "pipelines")
    for pattern in ("*.py", "*.pyi")
    for path in sorted((ROOT / layer).rglob(pattern))
}
IO, STORE, BEAM, RUNNERS = (
    f"freqsketch.transforms.{folder}" for folder in ("io", "store", "beam", "runners")
)
FORBIDDEN = {
    "": ("tests", "benchmarks"),
    "sketches/": ("freqsketch.transforms", "freqsketch.pipelines", "apache_beam", "kafka", "click"),
    "transforms/": ("freqsketch.pipelines", "click"),
    "transforms/model/": (IO, STORE, BEAM, RUNNERS, "argparse"),
    "transforms/io/": (STORE, BEAM, RUNNERS, "argparse"),
    "transforms/store/": (BEAM, RUNNERS, "apache_beam", "argparse"),
    "transforms/beam/": ("argparse",),
    "transforms/runners/": (BEAM,),
}
TUPLE_METHODS = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in TUPLE_METHODS


def has_private_part(dotted):
    return any(map(is_private, dotted.split(".")))


def within(name, *packages):
    return f"{name}.".startswith(tuple(f"{package}." for package in packages))


class Module:
    """The names in one file. Imports inside functions and under TYPE_CHECKING count like any other."""

    def __init__(self, path, text):
        parts = ("freqsketch", *Path(path).with_suffix("").parts)
        self.path, self.layer, self.name = path, parts[1], ".".join(parts).removesuffix(".__init__")
        self.nodes = list(ast.walk(ast.parse(text)))
        self.imports, self.bound, self.defined, self.used = set(), {}, set(), set()
        for node in self.nodes:
            match node:
                case ast.Import(names):
                    self.imports |= {alias.name for alias in names}
                    self.bound |= {alias.asname or alias.name: alias.name for alias in names}
                    self.bound |= {(top := a.name.split(".")[0]): top for a in names if not a.asname}
                case ast.ImportFrom(module, names, level):
                    origin = resolve_name("." * level + (module or ""), ".".join(parts[:-1]))
                    self.imports |= {f"{origin}.{alias.name}" for alias in names}
                    self.bound |= {alias.asname or alias.name: f"{origin}.{alias.name}" for alias in names}
                case (
                    ast.FunctionDef(name)
                    | ast.AsyncFunctionDef(name)
                    | ast.ClassDef(name)
                    | ast.Name(name, ast.Store())
                    | ast.Attribute(ast.Name("self" | "cls"), name, ast.Store())
                ):
                    self.defined.add(name)
                case ast.Attribute(attr=name) | ast.Call(
                    ast.Name("getattr" | "setattr" | "hasattr" | "delattr"), [_, ast.Constant(name), *_]
                ) if is_private(name):
                    self.used.add(name)

    def spelled(self, node):
        """The full dotted name of an expression that starts at something imported; otherwise empty."""
        match node:
            case ast.Name(name):
                return self.bound.get(name, "")
            case ast.Attribute(owner, name) if start := self.spelled(owner):
                return f"{start}.{name}"
            case ast.Subscript(generic):
                return self.spelled(generic)
        return ""

    def names_from(self, *packages):
        """The packages' names that it imports or spells out, and their private methods that it overrides."""
        names = self.imports | {self.spelled(node) for node in self.nodes if isinstance(node, ast.Attribute)}
        for node in self.nodes:
            if isinstance(node, ast.ClassDef):
                methods = [f.name for f in node.body if isinstance(f, ast.FunctionDef) and is_private(f.name)]
                bases = [base for base in map(self.spelled, node.bases) if within(base, *packages)]
                names |= {f"{base}.{name}" for base in bases for name in methods if hasattr(load(base), name)}
        return {name for name in names if within(name, *packages)}


parsed = cache(Module)


class Tree:
    """All the modules, and which imports which."""

    def __init__(self, source):
        self.modules = [parsed(path, text) for path, text in source.items()]
        by_name = {module.name: module for module in self.modules}  # a package's stub wins over its code
        self.imports = {
            module: {
                by_name[name]
                for imported in module.imports
                for name in [imported if imported in by_name else imported.rpartition(".")[0]]
                if name in by_name
            }
            for module in self.modules
        }

    def reached_from(self, module):
        found, waiting = set(), [module]
        while waiting:
            found.add(current := waiting.pop())
            waiting += self.imports[current] - found
        return found

    def foreign_members(self, module):
        """The private attributes that it uses and that neither it nor its imports from its layer define.

        There are no types to go by, so an attribute is taken to belong to the nearest owner of its name.
        """
        near = [module, *(other for other in self.imports[module] if other.layer == module.layer)]
        return module.used.difference(*(other.defined for other in near))


def forbidden_imports(tree):
    return [
        f"{module.path}: {name}"
        for module in tree.modules
        for folder, packages in FORBIDDEN.items()
        for name in module.imports
        if module.path.startswith(folder) and within(name, *packages)
    ]


def circles_in(graph):
    """Each is a list of nodes that ends with its first. The graph loses their edges."""
    while True:
        try:
            TopologicalSorter(graph).prepare()
            return
        except CycleError as error:
            circle = error.args[1][::-1]
        yield circle
        for importer, imported in pairwise(circle):
            graph[importer].remove(imported)


def import_circles(tree):
    graph = {module: set(imports) for module, imports in tree.imports.items()}
    return [" → ".join(module.path for module in circle) for circle in circles_in(graph)]


def folder_circles(tree):
    """Among the folders that lie side by side, each taken with all that is below it."""
    graph, causes = defaultdict(set), defaultdict(list)
    for module, imports in tree.imports.items():
        for other in imports:
            chains = (Path(each.path).parents[::-1] for each in (module, other))
            if apart := next((pair for pair in zip(*chains, strict=False) if pair[0] != pair[1]), None):
                graph[apart[0]].add(apart[1])
                causes[apart].append(module.path)
    return [
        "; ".join(f"{', '.join(sorted(set(causes[pair])))} → {pair[1]}" for pair in pairwise(circle))
        for circle in circles_in(graph)
    ]


@cache
def members_of_beam():
    definitions = [re.compile(start + rb"(_[A-Za-z]\w*)") for start in (b"def ", b"class ", rb"self\.")]
    paths = Path(find_spec("apache_beam").origin).parent.rglob("*.py")
    texts = (path.read_bytes() for path in paths if not path.stem.endswith("_test"))
    return {name.decode() for text in texts for each in definitions for name in each.findall(text)}


def beams_private_names(tree):
    found = []
    for module in tree.modules:
        if within(module.name, RUNNERS):
            continue
        names = {
            n
            for n in module.names_from("apache_beam")
            if has_private_part(n) or re.search(r"\.(internal|runners\.common)\.", f"{n}.")
        }
        reached = (name for other in tree.reached_from(module) for name in other.imports)
        if (members := tree.foreign_members(module)) and any(within(name, "apache_beam") for name in reached):
            names |= members & members_of_beam()
        found += [f"{module.path}: {name}" for name in names]
    return found


def private_names_of_other_layers(tree):
    found = []
    for module in tree.modules:
        layers = {f"freqsketch.{other.layer}" for other in tree.modules if other.layer != module.layer}
        names = set(filter(has_private_part, module.names_from(*layers)))
        if members := tree.foreign_members(module):
            others = (other for other in tree.reached_from(module) if other.layer != module.layer)
            names |= {name for other in others for name in members & other.defined}
        found += [f"{module.path}: {name}" for name in names]
    return found


def classes_without_docstrings(tree):
    """A class inside a function or a class needs none if it has at most one statement."""
    return [
        f"{module.path}: {node.name}"
        for module in tree.modules
        for node in module.nodes
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)
        if node.col_offset == 0 or len(node.body) > 1
    ]


SOUND = {
    "sketches/low.py": "class Low:\n 'A class.'\n def _inner(self): self._kept = 1\n_LIMIT = 1",
    "sketches/high.py": "from .low import Low\nLow()._inner()",
    "transforms/model/events.py": "from ...sketches.high import Low\nrow._replace(a=1)",
    "transforms/io/files.py": "from ..model import events\ndef f():\n class Trivial: pass",
    "transforms/io/kafka/reader.py": "from ..decoders.json import scanner",
    "transforms/io/kafka/client.py": "",
    "transforms/io/decoders/json/scanner.py": "",
    "transforms/io/decoders/access.py": "from ..auth import login",
    "transforms/io/auth/login.py": "",
    "transforms/store/rollup.py": "from ..io import files",
    "transforms/beam/build.py": "import apache_beam as beam\nfrom ..io import files\nbeam.Map",
    "transforms/runners/live.py": "from apache_beam.internal import pickler\nresult._metrics",
    "pipelines/job.py": "from ..transforms.beam import build",
}
FAULTS = {
    forbidden_imports: [
        ("sketches/low.py", "from ..transforms.events import Tally"),
        ("sketches/low.py", "from .. import pipelines"),
        ("sketches/low.py", "def f():\n import apache_beam.io"),
        ("pipelines/job.py", "import tests.support"),
        ("transforms/model/events.py", "from ..io.files import Reader"),
        ("transforms/model/events.py", "from .. import beam"),
        ("transforms/model/events.py", "import freqsketch.transforms.runners.live"),
        ("transforms/io/files.py", "from ..beam import build"),
        ("transforms/io/files.py", "if TYPE_CHECKING:\n from ..runners.live import Runner"),
        ("transforms/io/files.py", "from ..store import rollup"),
        ("transforms/model/events.py", "from ..store.rollup import roll_up"),
        ("transforms/store/rollup.py", "from ..beam import build"),
        ("transforms/store/rollup.py", "def f():\n import apache_beam"),
    ],
    folder_circles: [
        ("transforms/io/decoders/access.py", "from ..kafka import client"),
        ("transforms/io/decoders/json/scanner.py", "def f():\n from ...kafka.client import connect"),
        ("transforms/io/auth/login.py", "from ..kafka import client"),
    ],
    import_circles: [
        ("sketches/low.py", "from . import high"),
        ("sketches/low.py", "def f():\n from .high import High"),
        ("transforms/model/events.py", "if TYPE_CHECKING:\n import freqsketch.pipelines.job"),
    ],
    beams_private_names: [
        ("transforms/beam/build.py", "from apache_beam.internal import pickler"),
        ("transforms/beam/build.py", "beam.internal.pickler.dumps"),
        ("transforms/beam/build.py", "from apache_beam.transforms.core import _ReiterableChain as Chain"),
        ("transforms/beam/build.py", "beam.pvalue._Anything"),
        ("transforms/beam/build.py", "class C(beam.coders.Coder):\n def _create_impl(self): ..."),
        ("pipelines/job.py", "result._metrics = None"),
        ("pipelines/job.py", "getattr(result, '_metrics')"),
    ],
    private_names_of_other_layers: [
        ("pipelines/job.py", "sketch._inner()"),
        ("pipelines/job.py", "sketch._kept = 2"),
        ("pipelines/job.py", "getattr(sketch, '_kept')"),
        ("transforms/io/files.py", "from ...sketches.low import _LIMIT"),
        ("pipelines/job.py", "from ..sketches.sketch import Sketch\nclass S(Sketch):\n def _body(self): ..."),
    ],
    classes_without_docstrings: [
        ("pipelines/job.py", "class Bare: pass"),
        ("pipelines/job.py", "def f():\n class Nested:\n  a = 1\n  b = 2"),
    ],
}


@pytest.mark.parametrize("check", FAULTS)
def test_the_source_has_no(check):
    tree = Tree(SOURCE)
    assert {module.layer for module in tree.modules if tree.imports[module]} == {
        "sketches",
        "transforms",
        "pipelines",
    }
    offenders = check(tree)
    assert not offenders, "\n".join(sorted(offenders))


@pytest.mark.parametrize(
    ("check", "path", "fault"), [(check, *fault) for check, faults in FAULTS.items() for fault in faults]
)
def test_a_check_can_fail(check, path, fault):
    assert check(Tree(SOUND)) == []
    assert path in "".join(check(Tree(SOUND | {path: f"{SOUND[path]}\n{fault}"})))


def modules_loaded_by(*commands, then=""):
    script = (
        "import sys\n"
        "from freqsketch.pipelines.cli import run\n"
        f"assert not any(run(command) for command in {commands!r})\n"
        f"{then}\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_help_loads_no_heavy_library():
    from freqsketch.pipelines.cli import freqsketch

    loaded = modules_loaded_by(["--help"], *([name, "--help"] for name in freqsketch.commands))
    assert "click" in loaded
    assert not loaded & {"apache_beam", "numba", "numpy", "pyarrow", "kafka"}


def test_query_and_open_store_load_no_beam(tmp_path, run_cli):
    (tmp_path / "events.csv").write_text("client\na\nb\n")
    assert (
        run_cli("run", tmp_path / "events.csv", "--key", "client", "--sketches", tmp_path / "out").status == 0
    )
    place = str(tmp_path / "out")
    asking = f"open_store({place!r}).query(), open_store([{place!r}] * 2).compare()"
    asking += f", open_store({place!r}).merge({place + '2'!r}), open_store({place!r}).compact(forget='a')"
    loaded = modules_loaded_by(
        ["query", place], then=f"from freqsketch.transforms import open_store\n{asking}"
    )
    assert "numba" in loaded
    assert "apache_beam" not in loaded
