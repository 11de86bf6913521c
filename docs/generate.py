"""Generates the reference pages and the CLI's flag table from the code. Run it with `make docs`."""

import ast
import inspect
import re
from annotationlib import Format
from argparse import Action, ArgumentParser
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from textwrap import dedent
from types import NoneType
from typing import (
    Any,
    Literal,
    NamedTuple,
    Union,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

import msgspec

from nmmcp.api.methods import (
    KINDS,
    DaemonMethods,
    Methods,
    get_description,
    get_result_type,
    is_daemon_only,
)
from nmmcp.api.parameters import Parameter, get_parameters
from nmmcp.cli import terminal
from nmmcp.cli.commands import SUMMARIES, find_command
from nmmcp.cli.flag_table import format_flag_table
from nmmcp.cli.parser import Parser
from nmmcp.cli.request import FLAGS_PATH
from nmmcp.cli.sources import TIMEOUT, WHOLE_STATE_TIMEOUT
from nmmcp.errors import ERROR_DESCRIPTIONS
from nmmcpd.config.flags import build_parser as daemon_parser

OUTPUT_DIRECTORY = Path(__file__).parent / "reference"

type Row = tuple[str, ...]
type Blocks = Iterator[str]
type SharedTables = dict[str, SharedTable]


class SharedTable(NamedTuple):
    """The rows that several methods or commands, its `owners`, have in common."""

    owners: list[str]
    rows: list[Row]


_NOTICE = "<!-- Written by docs/generate.py. Change the code, then run `make docs`. -->"
_PUBLIC_MODULES = ("nmmcp", "nmmcp.formats", "nmmcp.planning", "nmmcp.planning.failures")
_TYPE_NAMES = {str: "text", int: "integer", float: "number", bool: "boolean", NoneType: "nil"}
_EXIT_STATUSES = {
    terminal.DONE: "Found, or done.",
    terminal.INFEASIBLE: "Proved infeasible.",
    terminal.BAD_INPUT: "Bad input or usage, or the output could not be written.",
    terminal.UNKNOWN: "Unknown: the budget ran out, a heuristic gave up, the daemon was busy or has"
    " no plan yet, or there was an internal error, such as a change that could not be saved.",
    terminal.UNREACHABLE: "The daemon is absent, went away or timed out, TLS failed, or the peer is"
    " not `nmmcpd`.",
    130: "Ended by Ctrl-C, as a shell reports it.",
    terminal.CLOSED_PIPE: "The reader of stdout went away.",
}
# Rows that several methods or commands share get a table, if one of the rows has a title here.
_SHARED_TITLES = {
    "bandwidth": "Request",
    "segments": "Single-path",
    "connect": "Connection",
    "json": "Output",
    "topology": "Topology file",
    "duplex": "Reading",
    "if-version": "Version",
}


def render_pages() -> dict[str, str]:
    """Return each page's text by file name."""
    blocks = {
        "methods.md": _render_methods_page(),
        "commands.md": _render_commands_page(),
        "daemon-flags.md": _render_daemon_page(),
        "python.md": _render_python_page(),
    }
    return {name: "\n\n".join([_NOTICE, *filter(None, blocks[name])]) + "\n" for name in blocks}


def _render_methods_page() -> Blocks:
    yield "# Methods"
    yield (
        "The daemon, both Python clients and the library's `Router` take the same options and give"
        " the same results. The [protocol](protocol.md) page says how calls are sent. An option"
        " that is nil counts as not given, and an unknown option is refused. A *quantity* is a"
        " number, or a text with a unit such as `20ms`, `0.1%` or `10G`."
    )
    rows = [
        (_format_link(method), _format_method_kind(method), get_description(method))
        for method in KINDS
    ]
    yield _format_table(("method", "kind", "what it does"), rows)
    headers = ("option", "type", "meaning")
    options = {
        method: list(map(_build_option_row, get_parameters(method).values())) for method in KINDS
    }
    shared = _find_shared_tables(options, "options")
    yield from _render_shared_tables("Shared options", headers, shared)
    yield "## Each method"
    results: dict[str, Any] = {}
    for method in KINDS:
        result = _format_type(get_result_type(method), results)
        yield f"### {method}"
        shared_links = _format_shared_links(method, shared)
        yield f"{get_description(method)} Its result: {result}.{shared_links}"
        yield _format_table(headers, _list_unshared_rows(method, options, shared))
    yield "## Results"
    yield "A field marked `?` is not always present."
    rendered_names: set[str] = set()
    while name := next((name for name in results if name not in rendered_names), ""):
        rendered_names.add(name)
        yield from _render_result_type(results[name], results)
    yield "## Error codes"
    yield _format_table(
        ("code", "meaning"), [(f"`{code}`", text) for code, text in ERROR_DESCRIPTIONS.items()]
    )


def _format_method_kind(method: str) -> str:
    kind = "write" if KINDS[method].writes else "read"
    return f"{kind}, daemon only" if is_daemon_only(method) else kind


def _build_option_row(option: Parameter) -> Row:
    meta = option.meta
    kind = _format_type(option.type, {}).replace("number or text", "quantity")
    if meta.max_length is not None:
        kind += f", at most {meta.max_length:,}"
    elif option.type in (int, float):
        kind += f", {meta.ge or 0} " + ("or more" if meta.le is None else f"to {meta.le:,}")
    meaning = _format_sentence(meta.description)
    meaning += " Required." if option.is_required else ""
    meaning += "" if option.default is None else f" Default: `{option.default}`."
    return f"`{option.name}`", kind, meaning


def _render_result_type(result: Any, results: dict[str, Any]) -> Blocks:
    """A type that extends another lists only the fields that it adds."""
    hints = get_type_hints(result)
    text = _get_docstring(result)
    for base in _parse_class(result).bases:
        if is_typeddict(parent := vars(import_module(result.__module__))[ast.unparse(base)]):
            text += f" It also has the fields of {_format_type(parent, results)}."
            hints = {name: hints[name] for name in hints if name not in parent.__annotations__}
    fields = msgspec.json.schema(result)["$defs"][result.__name__]["properties"]
    rows = [
        (
            f"`{name}`{'' if name in result.__required_keys__ else '?'}",
            _format_type(hint, results),
            fields[name]["description"],
        )
        for name, hint in hints.items()
    ]
    yield from (
        f"### {result.__name__} fields",
        text,
        _format_table(("field", "type", "meaning"), rows),
    )


def _format_type(hint: Any, results: dict[str, Any]) -> str:
    """Describe a type in language-neutral terms, and add each TypedDict in it to `results`."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if is_typeddict(hint):
        results[hint.__name__] = hint
        return _format_link(f"{hint.__name__} fields", hint.__name__)
    if origin is Literal:
        return ", ".join(f"`{part}`" for part in arguments)
    if origin is Union:
        return " or ".join(_format_type(part, results) for part in arguments)
    if origin is None:
        return "anything" if hint is Any else _TYPE_NAMES[hint]
    if issubclass(origin, Mapping):
        return "map" if arguments[1] is Any else f"map of {_format_type(arguments[1], results)}"
    return f"list of {_format_type(arguments[0], results)}"


def _render_commands_page() -> Blocks:
    yield "# Commands"
    yield (
        "`nmmcp COMMAND --help` shows the same flags, and `python -m nmmcp.cli` is the same"
        " program. Flags cannot be abbreviated. A flag that takes one value cannot be given twice."
        " To name a node that starts with `-`, put the flags first, then `--`, then the nodes."
        " Results go to stdout. Warnings and errors go to stderr, one line each. With `--json`,"
        " a command prints the result of its [method](methods.md) unchanged. A command waits for a"
        f" daemon for {TIMEOUT:g} seconds plus any `--budget-ms`, or for {WHOLE_STATE_TIMEOUT:g}"
        " seconds when a whole network, list or file is sent. The default address is"
        " `$NMMCP_ADDRESS`, or else `$XDG_RUNTIME_DIR/nmmcp.sock`, or else `~/.nmmcp.sock`."
    )
    rows = [
        (_format_link(command), _format_sentence(summary)) for command, summary in SUMMARIES.items()
    ]
    yield _format_table(("command", "what it does"), rows)
    yield "## Exit status"
    yield _format_table(
        ("status", "meaning"), [(str(key), text) for key, text in _EXIT_STATUSES.items()]
    )
    actions = {}
    for command in SUMMARIES:
        find_command(command).add_arguments(parser := Parser(add_help=False))
        actions[command] = parser._actions
    headers = ("argument", "meaning")
    flags = {
        command: [_build_flag_row(action) for action in actions[command] if action.option_strings]
        for command in actions
    }
    shared = _find_shared_tables(flags, "flags")
    yield from _render_shared_tables("Shared flags", headers, shared)
    yield "## Each command"
    for command, summary in SUMMARIES.items():
        operands = [action for action in actions[command] if not action.option_strings]
        usage = " ".join(["nmmcp", command, *map(_format_usage, operands)])
        yield f"### {command}"
        yield f"`{usage}`: {summary}.{_format_shared_links(command, shared)}"
        yield _format_table(
            headers, [*map(_build_flag_row, operands), *_list_unshared_rows(command, flags, shared)]
        )
        yield "\n".join(["```", *find_command(command).examples, "```"])


def _render_daemon_page() -> Blocks:
    parser: ArgumentParser = daemon_parser()
    yield "# Daemon flags"
    yield (
        "Every flag of `nmmcpd` except `--config` and `--check` is also a key of the TOML file that"
        ' `--config` names. Drop the leading dashes: `--plan-method mcm` is `plan-method = "mcm"`'
        ' or `plan_method = "mcm"`. A flag without a value is `true` or `false`, and one that may'
        " be repeated takes a list. A relative `FILE` or `DIR` starts from the config file's"
        " directory. A flag on the command line replaces the file's value."
    )
    for group in parser._action_groups:
        if rows := [
            _build_flag_row(action) for action in group._group_actions if action.dest != "help"
        ]:
            title = "general" if group is parser._optionals else str(group.title)
            yield f"## {_format_sentence(title).removesuffix('.')}"
            yield _format_table(("flag", "meaning"), rows)


def _format_usage(action: Action) -> str:
    metavar = action.metavar or str(action.dest).upper()
    operand = " ".join(metavar) if isinstance(metavar, tuple) else metavar
    operand = "|".join(map(str, action.choices)) if action.choices else operand
    if action.option_strings:
        return action.option_strings[0] + ("" if action.nargs == 0 else f" {operand}")
    operand += "..." if action.nargs == "+" else ""
    return operand if action.required else f"[{operand}]"


def _build_flag_row(action: Action) -> Row:
    required = " Required." if action.option_strings and action.required else ""
    return f"`{_format_usage(action)}`", _format_sentence(
        (action.help or "") % vars(action)
    ) + required


def _render_python_page() -> Blocks:
    yield "# Python API"
    yield (
        "These are the public names. A call's options and its result are plain dictionaries, and"
        " the [methods](methods.md) page describes them. Bad input raises `NmmcpError`."
    )
    yield "## Calls"
    yield "`Router`, `Client` and `AsyncClient` have these methods. Await those of `AsyncClient`."
    yield "\n".join(
        f"- [`{_format_signature(name, getattr(DaemonMethods, name))}`](methods.md#{name})"
        + (", on the clients only" if is_daemon_only(name) else "")
        for name in KINDS
    )
    documented_members: list[object] = []
    for module in map(import_module, _PUBLIC_MODULES):
        yield f"## {module.__name__}"
        members = {name: getattr(module, name) for name in module.__all__}
        members = {
            name: value for name, value in members.items() if value not in documented_members
        }
        documented_members += members.values()
        results = [name for name, value in members.items() if _is_result(value)]
        if results:
            links = (f"[`{name}`](methods.md#{name.lower()}-fields)" for name in results)
            yield f"The types of results: {', '.join(links)}."
        for name, member in members.items():
            if inspect.isfunction(member):
                yield from (
                    f"### {name}",
                    _format_code_block(_format_signature(name, member)),
                    _get_docstring(member),
                )
            elif not inspect.isclass(member):
                yield from (f"### {name}", f"{', '.join(f'`{value}`' for value in member)}.")
            elif name not in results:
                yield from _render_class(member)


def _is_result(member: Any) -> bool:
    return is_typeddict(member) and any(
        block.startswith(f"### {member.__name__} fields") for block in _render_methods_page()
    )


def _render_class(owner: type) -> Blocks:
    yield f"### {owner.__name__}"
    rows = list(_iter_attribute_rows(owner))
    if not rows:
        yield _format_code_block(_format_signature(owner.__name__, owner.__init__))  # type: ignore[misc]
    yield _get_docstring(owner)
    for name in dir(owner):
        member = inspect.getattr_static(owner, name)
        getter = getattr(member, "fget", None) or getattr(member, "func", None)
        if name.startswith("_") or not inspect.isfunction(getter or member):
            continue
        if name in KINDS and member.__module__.startswith("nmmcp.api"):
            continue
        if getter:
            rows.append((f"`{name}: {_format_return_type(getter)}`", _get_docstring(getter)))
        else:
            rows.append((f"`{_format_signature(name, member)}`", _get_docstring(member)))
    yield _format_table(("member", "meaning"), rows)
    yield "It also has the [calls](#calls)." if issubclass(owner, Methods) else ""


def _iter_attribute_rows(owner: type) -> Iterator[Row]:
    """Yield a row per public field of `owner`, with its annotated description or its docstring."""
    body = _parse_class(owner).body
    for field, next_node in zip(body, [*body[1:], None], strict=True):
        if isinstance(field, ast.AnnAssign) and (name := ast.unparse(field.target))[0] != "_":
            kind = ast.unparse(field.annotation)
            text = ""
            if isinstance(next_node, ast.Expr):
                text = ast.literal_eval(next_node.value)
            if annotated := re.search(
                r"""Annotated\[(.*), describe_field\((['"].*['"])\)\]""", kind
            ):
                kind = kind.replace(annotated[0], annotated[1])
                text = ast.literal_eval(annotated[2])
            yield f"`{name}: {kind}`", text


def _format_signature(name: str, function: Any) -> str:
    # Format.STRING does not evaluate names that are imported only under TYPE_CHECKING.
    signature = inspect.signature(function, annotation_format=Format.STRING)
    unannotated = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    result = "" if function.__name__ == "__init__" else f" -> {_format_return_type(function)}"
    return f"{name}{inspect.Signature(unannotated)}{result}".replace(
        "'", '"'
    )  # Match ruff's quotes.


def _format_return_type(function: Any) -> str:
    """Return the annotation as written in the source, which no Python version reformats."""
    return re.sub(r"'|\br\.", "", ast.unparse(_parse_function(function).returns))


def _parse_function(member: Any) -> Any:
    return ast.parse(dedent(inspect.getsource(member))).body[0]


def _parse_class(owner: type) -> ast.ClassDef:
    module = ast.parse(inspect.getsource(import_module(owner.__module__)))
    classes = (node for node in module.body if isinstance(node, ast.ClassDef))
    return next(node for node in classes if node.name == owner.__name__)


def _get_docstring(member: Any) -> str:
    source = _parse_class(member) if inspect.isclass(member) else _parse_function(member)
    return ast.get_docstring(source) or ""


def _find_shared_tables(rows: Mapping[str, list[Row]], noun: str) -> SharedTables:
    """Group the rows that three or more owners have in common into tables, by title."""
    tables: dict[tuple[str, ...], list[Row]] = {}
    for row in dict.fromkeys(row for owner_rows in rows.values() for row in owner_rows):
        owners = tuple(owner for owner in rows if row in rows[owner])
        if len(owners) > 2 and not row[-1].endswith("Required."):
            tables.setdefault(owners, []).append(row)
    shared = {}
    for owners, table in tables.items():
        names = [row[0].strip("`-").split()[0] for row in table]
        if title := next((_SHARED_TITLES[name] for name in names if name in _SHARED_TITLES), None):
            shared[f"{title} {noun}"] = SharedTable(list(owners), table)
    return shared


def _render_shared_tables(heading: str, headers: Row, shared: SharedTables) -> Blocks:
    yield f"## {heading}"
    for title, table in shared.items():
        yield f"### {title}"
        if len(table.owners) < 10:
            yield f"For {', '.join(f'`{owner}`' for owner in table.owners)}."
        yield _format_table(headers, table.rows)


def _list_unshared_rows(
    owner: str, rows: Mapping[str, list[Row]], shared: SharedTables
) -> list[Row]:
    return [row for row in rows[owner] if not any(row in table.rows for table in shared.values())]


def _format_shared_links(owner: str, shared: SharedTables) -> str:
    links = [
        _format_link(title, title.lower()) for title in shared if owner in shared[title].owners
    ]
    return f" Shared: {', '.join(links)}." if links else ""


def _format_link(heading: str, text: str | None = None) -> str:
    return f"[{text or f'`{heading}`'}](#{heading.lower().replace(' ', '-')})"


def _format_sentence(text: str) -> str:
    """Format a help line as a sentence, with flags and environment variables as code."""
    text = re.sub(r"(?<![`\w-])(--[a-z][a-z-]*|\$[A-Z_]+)", r"`\1`", text)
    is_name = re.match(r"\w+[:_]|mcc\b|exact\b", text)
    return (text if is_name else text[:1].upper() + text[1:]) + "."


def _format_code_block(signature: str) -> str:
    if len(signature) > 100:
        signature = re.sub(r"(.{1,95}), (?=[\w*]+[=,)]|\*)", "\\1,\n    ", signature)
    return f"```python\n{signature}\n```"


def _format_table(headers: Row, rows: Iterable[Sequence[str]]) -> str:
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows]
    lines = (f"| {' | '.join(row)} |" for row in (headers, ["---"] * len(headers), *cells))
    return "\n".join(lines) if cells else ""


if __name__ == "__main__":
    Path(FLAGS_PATH).write_text(format_flag_table(), encoding="utf-8")  # The pages read it.
    OUTPUT_DIRECTORY.mkdir(exist_ok=True)
    for file, page in render_pages().items():
        (OUTPUT_DIRECTORY / file).write_text(page, encoding="utf-8")
