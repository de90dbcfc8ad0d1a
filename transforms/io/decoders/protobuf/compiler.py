"""Turn .proto texts into descriptors with Google's compiler, and find the files that they import."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import TypeAlias

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet

from .....sketches.errors import ArgumentError
from ...extras import require

Source: TypeAlias = str | FileDescriptorProto
"""A file of a schema: its text, or its compiled form."""

_MAX_FILES = 2000
_SECONDS = 60
_COMMENT_OR_STRING = r"""//[^\n]*|/\*.*?(?:\*/|\Z)|"(?:[^"\\\n]|\\.)*"?|'(?:[^'\\\n]|\\.)*'?"""
_IMPORT = re.compile(
    rf"""\bimport\s*(?:(?:public|weak|option)\s*)?["']([^"'\n]*)["']|{_COMMENT_OR_STRING}""", re.DOTALL
)
_GOOGLE_FILE = re.compile(r"google/(protobuf|type|api|rpc)/\w+\.proto", re.ASCII)
_PLAIN_PART = re.compile(r"(?!\.\.?$)[^\\:\x00-\x1f]{1,200}")

# Registries spell a map as its entry type with this option, which the compiler forbids in a text. It is
# carried through as an option that changes nothing here.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\b")
_STAND_IN = "option no_standard_descriptor_accessor = true"

# Confluent's serializers import these without registering them.
_CONFLUENT = {
    "confluent/meta.proto": """
        syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
        message Rule { string name = 1; string doc = 2; string expr = 3; string sql = 4; }
        message Meta {
          string doc = 1; map<string, string> params = 2; repeated string tags = 3; repeated Rule rules = 4;
        }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }""",
    "confluent/type/decimal.proto": """
        syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/types/decimal.proto": 'syntax = "proto3"; import public "confluent/type/decimal.proto";',
    "confluent/type/variant.proto": """
        syntax = "proto3"; package confluent.type;
        message Variant { bytes metadata = 1; bytes value = 2; }""",
}

_IMPLIED = {
    "confluent/meta.proto": r"\(\s*\.?confluent\.\w+_meta\s*\)",
    "confluent/type/decimal.proto": r"\bconfluent\.type\.Decimal\b",
    "confluent/type/variant.proto": r"\bconfluent\.type\.Variant\b",
}
"""The uses of those files, for which a registry demands no import. Kafka Connect writes none for options."""


def build(main: str, find: Callable[[str], Source | None], if_missing: str) -> list[FileDescriptorProto]:
    """The file `main` and all that it imports, each after its imports. `find` gives a file by its name."""
    try:
        return _build(main, find, if_missing)
    except _UncompiledError:
        # Only now, since a schema may have its own copies of Confluent's files under other names.
        return _build(main, lambda name: _with_implied_imports(find(name)), if_missing)


class _UncompiledError(ArgumentError):
    """The compiler has refused a text."""


def _with_implied_imports(source: Source | None) -> Source | None:
    """They go last, so that the compiler's line numbers hold."""
    if not isinstance(source, str):
        return source
    code, imported = re.sub(_COMMENT_OR_STRING, " ", source, flags=re.DOTALL), _IMPORT.findall(source)
    implied = (name for name, use in _IMPLIED.items() if re.search(use, code) and name not in imported)
    return source + "".join(f'\nimport "{name}";' for name in implied)


def _build(main: str, find: Callable[[str], Source | None], if_missing: str) -> list[FileDescriptorProto]:
    sources: dict[str, Source] = {}
    wanted = [(main, main)]
    for name, importer in wanted:
        if name in sources:
            continue
        if name != main and not all(map(_PLAIN_PART.fullmatch, name.split("/"))):
            raise ArgumentError(f"{importer} imports {name!r:.200}, which is not a plain relative path")
        if (source := find(name)) is None and (source := _standard(name)) is None:
            if name.startswith("google/protobuf/") and isinstance(sources[importer], str):
                continue  # the compiler has some that Python's library lacks
            raise ArgumentError(f"{importer} imports {name!r:.200}, {if_missing}")
        if len(sources) == _MAX_FILES:
            raise ArgumentError(f"{main} imports over {_MAX_FILES:,} files")
        sources[name] = source
        imports = filter(None, _IMPORT.findall(source)) if isinstance(source, str) else source.dependency
        wanted += [(imported, name) for imported in imports]
    files = {name: source for name, source in sources.items() if not isinstance(source, str)}
    if texts := {name: source for name, source in sources.items() if isinstance(source, str)}:
        files |= _compile(texts, files)
    return _in_order(main, files)


def _standard(name: str) -> Source | None:
    if not _GOOGLE_FILE.fullmatch(name):
        return _CONFLUENT.get(name)
    if not name.startswith("google/protobuf/"):
        require("google.type", "protobuf", f"the import {name}")
    try:
        module = import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
    except ImportError:
        return None
    return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)


def _compile(
    texts: Mapping[str, str], compiled: Mapping[str, FileDescriptorProto]
) -> dict[str, FileDescriptorProto]:
    """The compiler's import path is a new folder of these texts, and its own standard files."""
    require("grpc_tools", "protobuf", "a Protobuf schema in .proto form")
    with tempfile.TemporaryDirectory(prefix="freqsketch-") as folder:
        root, given, made = Path(folder, "texts"), Path(folder, "given"), Path(folder, "made")
        # With -P, Python imports nothing from the current folder.
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", f"-I{root}", "--include_imports"]
        command += [f"--descriptor_set_in={given}", f"-o{made}", *(str(root / name) for name in texts)]
        try:
            given.write_bytes(FileDescriptorSet(file=compiled.values()).SerializeToString())
            for name, text in texts.items():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                (root / name).write_bytes(_MAP_ENTRY.sub(_STAND_IN, text).encode(errors="replace"))
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SECONDS)
        except (FileExistsError, NotADirectoryError, IsADirectoryError):
            raise ArgumentError("the Protobuf schema imports one name as a file and as a folder") from None
        except subprocess.TimeoutExpired:
            raise ArgumentError(f"the Protobuf schema took over {_SECONDS} s to compile") from None
        if done.returncode:
            lines = done.stderr.decode(errors="replace").replace(f"{root}/", "").splitlines()
            errors = [line for line in lines if "warning" not in line.lower()] or ["the compiler failed"]
            raise _UncompiledError(f"the Protobuf schema is invalid: {errors[0]:.300}")
        files = {file.name: file for file in FileDescriptorSet.FromString(made.read_bytes()).file}
    for name, text in texts.items():
        if spells_map_entries(text):
            for _, message in messages_in(files[name]):
                if message.options.no_standard_descriptor_accessor and message.name.endswith("Entry"):
                    message.options.map_entry = True
    return files


def _in_order(main: str, files: Mapping[str, FileDescriptorProto]) -> list[FileDescriptorProto]:
    ordered: dict[str, FileDescriptorProto] = {}
    trail = [main]
    while trail:
        file = files[trail[-1]]
        if (name := next((name for name in file.dependency if name not in ordered), None)) is None:
            ordered[trail.pop()] = file
        elif name in trail:
            raise ArgumentError(f"the Protobuf schema is invalid: {name} imports itself")
        else:
            trail.append(name)
    return list(ordered.values())


def messages_in(file: FileDescriptorProto) -> Iterator[tuple[str, DescriptorProto]]:
    """Each message type of a file, nested ones too, with its full name."""
    found = [(f"{file.package}.{message.name}".lstrip("."), message) for message in file.message_type]
    for name, message in found:
        yield name, message
        found += [(f"{name}.{nested.name}", nested) for nested in message.nested_type]


def spells_map_entries(text: str) -> bool:
    """Whether a .proto text declares its maps' entry types itself."""
    return _MAP_ENTRY.search(text) is not None
