"""Builds the OpenAPI document. msgspec derives its schemas from the declarations in `nmmcp.api`."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Union, get_args, get_origin

import msgspec

from nmmcp.api.methods import KINDS, get_description, get_result_type
from nmmcp.api.parameters import Parameter, get_parameters
from nmmcp.api.results import PolicyEvent, Watched
from nmmcp.errors import ERROR_DESCRIPTIONS
from nmmcpd.northbound.web.wire import PREFIX, STATUSES, STREAMS

type Schema = dict[str, Any]

_REF_TEMPLATE = "#/components/schemas/{name}"
_EVENT_TYPES = {"route_changed": Watched, "policy_changed": PolicyEvent}


@cache
def build_openapi_document(needs_token: bool) -> Schema:
    components = {"Error": _build_error_schema()}
    paths = {PREFIX + method: {"post": _build_operation(method, components)} for method in KINDS}
    error_responses = {
        f"Status{status}": _build_error_response(status) for status in STATUSES.values()
    }
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "nmmcpd",
            "version": "1",
            "description": "Paths that meet several bounds at once. A null option counts as not "
            "given, and an unknown option is an error.",
        },
        "servers": [{"url": "../.."}],  # Relative to this document, so a proxy may add a prefix.
        "paths": paths,
        "security": [{"token": []}] if needs_token else [],
        "components": {
            "schemas": components,
            "responses": error_responses,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _build_operation(method: str, components: dict[str, Schema]) -> Schema:
    options = _build_schema(_define_options_struct(method), components)
    result = _build_schema(get_result_type(method), components)
    response = {"description": "The result.", "content": _build_json_content(result)}
    if event_name := STREAMS.get(method):
        event = _build_schema(_EVENT_TYPES[event_name], components)
        events = [_build_event_schema(method, result), _build_event_schema(event_name, event)]
        response = {
            "description": f"Server-sent events: `{method}` with the result, then `{event_name}`.",
            "content": {"text/event-stream": {"schema": {"oneOf": events}}},
        }
    error_responses = {
        str(status): {"$ref": f"#/components/responses/Status{status}"}
        for status in STATUSES.values()
    }
    return {
        "operationId": method,
        "summary": get_description(method),
        "tags": ["write" if KINDS[method].writes else "read"],
        "requestBody": {
            "required": any(parameter.is_required for parameter in get_parameters(method).values()),
            "content": _build_json_content(options),
        },
        "responses": {"200": response} | error_responses,
    }


def _build_schema(hint: Any, components: dict[str, Schema]) -> Schema:
    """Return the schema of `hint`, and add the schemas that it references to `components`."""
    if get_origin(hint) is list and get_origin(item_type := get_args(hint)[0]) is Union:
        # msgspec does not support a union of TypedDicts, which `route_many` returns.
        members = [_build_schema(member, components) for member in get_args(item_type)]
        return {"type": "array", "items": {"anyOf": members}}
    [schema], referenced = msgspec.json.schema_components([hint], ref_template=_REF_TEMPLATE)
    components.update(referenced)
    return schema


@cache
def _define_options_struct(method: str) -> type[msgspec.Struct]:
    struct_fields = [
        (
            name,
            _get_json_type(parameter),
            msgspec.NODEFAULT if parameter.is_required else msgspec.UNSET,
        )
        for name, parameter in get_parameters(method).items()
    ]
    name = f"{method.title().replace('_', '')}Options"
    return msgspec.defstruct(name, struct_fields, kw_only=True, forbid_unknown_fields=True)


def _get_json_type(parameter: Parameter) -> Any:
    """Return the type of an option in JSON, with its limits and description."""
    meta = parameter.meta
    json_type = parameter.type
    if parameter.is_list:
        [item_type] = get_args(json_type)
        if parameter.name == "requests":
            item_type = _define_options_struct("route")
        json_type = Annotated[list[item_type], msgspec.Meta(max_length=meta.max_length)]  # type: ignore[valid-type]
        if parameter.has_custom_parser:  # It also takes a single entry, or a document of entries.
            json_type |= item_type
    elif get_origin(json_type) is Mapping:
        json_type = Annotated[json_type, msgspec.Meta(max_length=meta.max_length)]
    elif json_type in (int, float):
        json_type = Annotated[json_type, msgspec.Meta(ge=meta.ge or 0, le=meta.le)]
    elif json_type is str:
        json_type = Annotated[str, msgspec.Meta(min_length=1)]
    if not parameter.is_required:
        json_type |= None
    description = f"{meta.description[0].upper()}{meta.description[1:]}."
    if parameter.default is not None:
        description += f" The default is {parameter.default}."
    return Annotated[json_type, msgspec.Meta(description=description)]


def _build_event_schema(name: str, data: Schema) -> Schema:
    text = {"type": "string", "contentMediaType": "application/json", "contentSchema": data}
    return _build_object_schema(event={"type": "string", "enum": [name]}, data=text)


def _build_error_schema() -> Schema:
    code = {"type": "string", "enum": list(STATUSES)}
    return _build_object_schema(error=_build_object_schema(code=code, message={"type": "string"}))


def _build_error_response(status: int) -> Schema:
    descriptions = (
        f"`{code}`: {description}"
        for code, description in ERROR_DESCRIPTIONS.items()
        if STATUSES.get(code) == status
    )
    schema = {"$ref": _REF_TEMPLATE.format(name="Error")}
    return {"description": " ".join(descriptions), "content": _build_json_content(schema)}


def _build_object_schema(**properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "required": list(properties)}


def _build_json_content(schema: Schema) -> Schema:
    return {"application/json": {"schema": schema}}
