"""Reads a settings file against the schema.

The file is walked as YAML's syntax tree, not as loaded values. So a mistake has a line number, a key
given twice is noticed, and the schema decides what a value is: a node named `no` or a key of `0123`
stays text.
"""

import difflib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import msgspec
import yaml

from lmedge_config import values
from lmedge_config.dns_entries import with_full_url
from lmedge_config.schema import NodeSettings, Settings, SettingsError
from lmedge_config.textfile import read_text

_Entries = dict[str, tuple[yaml.Node, yaml.Node]]
_Root = TypeVar("_Root", bound=msgspec.Struct)

_VARIABLE = re.compile(r"\$(\$?)\{(\w+)\}")
# YAML's escapes can spell these, which no path, header or JSON can hold.
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_HOLDS_SECRETS = re.compile(r"keys|access")
_FIELD = re.compile(r"[A-Za-z]{1,14}(?:[_ -][A-Za-z]{1,12}){0,3}")
_SECRET = re.compile(r"keys|redis|access\.metrics_key|nodes\[\d+\]\.headers|monitoring\.headers")
_QUOTED_WORD = re.compile(r"(?:(?<=alias)|(?<=anchor)|(?<=handle)) '[^']*'")
_SYNTAX_HINTS = {
    r"'\t'": "indent with spaces, not tabs",
    "'`'": "take out Markdown's ``` lines",
    "escape": "put a Windows path in single quotes",
    "alias": "put a pattern that starts with * in quotes",
}


class UnsetVariable(SettingsError):
    pass


class _Unset(ValueError):
    pass


def read_settings(path: Path, environ: Mapping[str, str], serving: bool) -> Settings:
    """Unless `serving`, a secret's variable that is not set stands for itself: only the server needs it."""
    return read_over(Settings(), path, environ, serving)


def read_over(base: _Root, path: Path, environ: Mapping[str, str], serving: bool = False) -> _Root:
    """`base`, with whatever the file gives. A section keeps the values that the file leaves out."""
    try:
        # Text pasted from a web page is often indented with no-break spaces.
        text = read_text(path).replace("\xa0", " ")
    except OSError as error:
        raise SettingsError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"{path}: {error}") from None
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        # Not str(error): that quotes the line, which may hold a key.
        problem = _QUOTED_WORD.sub("", ", ".join(filter(None, (error.context, error.problem))))
        hint = next((f": {hint}" for sign, hint in _SYNTAX_HINTS.items() if sign in problem), "")
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise SettingsError(f"{path}, line {line}: not valid YAML ({problem}){hint}") from None
    except (OverflowError, ValueError):
        raise SettingsError(f"{path}: not valid YAML (a \\U escape names no character)") from None
    except RecursionError:
        raise SettingsError(f"{path}: is nested too deeply") from None
    except yaml.YAMLError as error:
        raise SettingsError(f"{path}: {error}") from None
    if root is None or _is_null(root):
        return base
    walk = _Walk(path, environ, serving, type(base))
    walk.check_version(root)
    found: _Root = walk.read(root, type(base), "", base)
    return found


def _shown(name: str, key: str) -> str:
    """A header whose colon or space is missing has its value in its name."""
    return re.split(r"[ :]", name)[0] if _SECRET.match(key) else name


def _is_null(node: yaml.Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null"


def _is_struct(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, msgspec.Struct)


def all_keys(struct: type[msgspec.Struct], prefix: str = "") -> Iterator[str]:
    for field in msgspec.structs.fields(struct):
        yield prefix + field.encode_name
        for inner in filter(_is_struct, (field.type, *get_args(field.type))):
            yield from all_keys(inner, f"{prefix}{field.encode_name}.")


class _Walk:
    def __init__(self, path: Path, environ: Mapping[str, str], serving: bool, root: type[msgspec.Struct]) -> None:
        self._root = root
        self._serving = serving
        self._path = path
        self._environ = environ
        # Merges can name one mapping twice at each step.
        self._merged: dict[yaml.Node, _Entries] = {}

    def check_version(self, root: yaml.Node) -> None:
        """Comes first, since a newer file's other keys would pass for mistakes. The schema's default is the newest."""
        [field] = (field for field in msgspec.structs.fields(self._root) if field.name == "version")
        _, given = self._entries(root, "").get("version", (None, None))
        if given and not _is_null(given) and (version := self.read(given, field.type, "version")) > field.default:
            raise self._mistake(given, f"version {version} is for a newer LMEdge; this one reads up to {field.default}")

    def read(self, node: yaml.Node, annotation: Any, key: str, base: Any = None) -> Any:
        if annotation is NodeSettings:
            return self._node(node, key)
        if _is_struct(annotation):
            return self._struct(node, annotation, key, base)
        if get_origin(annotation) is tuple:
            items = node.value if isinstance(node, yaml.SequenceNode) else [node]
            item_type = get_args(annotation)[0]
            return tuple(self.read(item, item_type, f"{key}[{i}]") for i, item in enumerate(items))
        if get_origin(annotation) is dict:
            name_type, item_type = get_args(annotation)
            entries = self._entries(node, key).items()
            for name, (name_node, _) in entries:
                if (valid := get_args(name_type)) and name not in valid:
                    hint = f"Did you mean {close}? " if (close := values.nearest(name, valid)) else ""
                    message = f"unknown key {key}.{name}. {hint}The valid keys here are {', '.join(valid)}."
                    raise self._mistake(name_node, message)
            return {name: self.read(item, item_type, f"{key}.{_shown(name, key)}") for name, (_, item) in entries}
        if not isinstance(node, yaml.ScalarNode):
            raise self._mistake(node, f"{key} must be a single value; put it in quotes if it has brackets")
        if _NOT_TEXT.search(node.value):
            raise self._mistake(node, f"{key} holds a character that is not text: put backslashes in single quotes")
        try:
            return values.parse("" if _is_null(node) else self._expand(node.value, key), annotation)
        except _Unset as error:
            raise UnsetVariable(*self._mistake(node, f"{key} {error}").args) from None
        except ValueError as error:
            raise self._mistake(node, f"{key} {error}") from None

    def _node(self, node: yaml.Node, key: str) -> NodeSettings:
        if isinstance(node, yaml.ScalarNode):
            typed = NodeSettings(self.read(node, str, key))
        else:
            typed = self._struct(node, NodeSettings, key)
        try:
            return with_full_url(typed)
        except ValueError as error:
            raise self._mistake(node, f"{key}: {error}") from None

    def _struct(self, node: yaml.Node, struct: type[msgspec.Struct], key: str, base: Any = None) -> Any:
        fields = {field.encode_name: field for field in msgspec.structs.fields(struct)}
        prefix = f"{key}." if key else ""
        given = {}
        for name, (name_node, item) in (entries := self._entries(node, key)).items():
            if name not in fields:
                raise self._mistake(name_node, self._unknown(name, entries, key, fields))
            if not _is_null(item):
                field = fields[name]
                given[field.name] = self.read(item, field.type, prefix + name, getattr(base, field.name, None))
        if base is not None:
            return msgspec.structs.replace(base, **given)
        for name, field in fields.items():
            if field.required and field.name not in given:
                raise self._mistake(node, f"{prefix}{name} is missing")
        return struct(**given)

    def _unknown(self, name: str, entries: _Entries, key: str, valid: Mapping[str, object]) -> str:
        """Beside secrets, a name is quoted only if it looks like a field's, since a slip can put a secret there."""
        (name_node, item), path = entries[name], f"{key}.{name}".lstrip(".")
        stands_as_a_field = not (_is_null(item) or entries.keys().isdisjoint(valid))
        is_like_a_field = _FIELD.fullmatch(name) and (
            stands_as_a_field or difflib.get_close_matches(name, valid, cutoff=0.75)
        )
        if is_like_a_field or not _HOLDS_SECRETS.match(key):
            return f"unknown key {path}. {_suggestion(name, valid, self._root)}"
        if (field := re.split(r"[ :=]", name)[0]) in valid:
            return f"{key}.{field} needs a colon and a space before its value"
        return (
            f"{key} has an unknown key at column {name_node.start_mark.column + 1}, which is not shown since it may "
            f"be a secret. The valid keys here are {', '.join(valid)}."
        )

    def _entries(self, node: yaml.Node, key: str) -> _Entries:
        if node in self._merged:
            return self._merged[node]
        if not isinstance(node, yaml.MappingNode):
            raise self._mistake(node, f"{key or 'the file'} must hold `key: value` pairs")
        merged: _Entries = {}
        own: _Entries = {}
        for name, item in node.value:
            if not isinstance(name, yaml.ScalarNode) or _NOT_TEXT.search(name.value):
                raise self._mistake(name, f"a key in {key or 'the file'} is not plain text")
            if name.value == "<<":
                for source in item.value if isinstance(item, yaml.SequenceNode) else [item]:
                    if source.end_mark.index > name.start_mark.index >= source.start_mark.index:
                        raise self._mistake(name, f"{key or 'the file'} merges itself")
                    merged = self._entries(source, key) | merged
            elif name.value in own:
                raise self._mistake(name, f"{key}.{name.value} is given twice".lstrip("."))
            else:
                own[name.value] = (name, item)
        return self._merged.setdefault(node, merged | own)

    def _expand(self, text: str, key: str) -> str:
        def substitute(match: re.Match[str]) -> str:
            escaped, name = match.groups()
            if escaped or (name not in self._environ and not self._serving and _SECRET.match(key)):
                return f"${{{name}}}"
            if name not in self._environ:
                raise _Unset(f"uses ${{{name}}}, which is not set in the environment")
            return self._environ[name]

        return _VARIABLE.sub(substitute, text)

    def _mistake(self, node: yaml.Node, message: str) -> SettingsError:
        return SettingsError(f"{self._path}, line {node.start_mark.line + 1}: {message}")


def _suggestion(name: str, valid: Mapping[str, object], root: type[msgspec.Struct]) -> str:
    """The valid key beside `name` that is most like it, or the place where `name` belongs."""
    # Only what belongs in a section is likely to be misplaced. A node's `host` is not the server's.
    misplaced = (key for key in all_keys(root) if key.partition(".")[2] == name)
    elsewhere = next(misplaced, None)
    longer = next((key for key in valid if key.startswith(name.lower())), None)
    close = elsewhere or longer or values.nearest(name, valid)
    return f"Did you mean {close}?" if close else f"The valid keys here are {', '.join(valid)}."
