"""`POST /api/v1/METHOD` and `POST /view/NAME`, which share their limits with the RPC."""

import asyncio
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from time import monotonic
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from nmmcp.api.methods import get_method_kind
from nmmcp.api.parameters import read_options
from nmmcp.api.results import Answer
from nmmcp.client.cursor import EventCursor
from nmmcp.errors import ErrorCode, NmmcpError
from nmmcpd.core.audit import Actor
from nmmcpd.core.calls import ClientContext, Job
from nmmcpd.northbound.item_count import (
    HELD_BYTES_PER_ITEM,
    MAX_UNCOUNTED_BYTES,
    check_item_count,
    count_json_items,
)
from nmmcpd.northbound.jobs import Call, Jobs, to_client_error
from nmmcpd.northbound.server import STALL_SECONDS, CallServer, create_stopping_error
from nmmcpd.northbound.web.guard import RESPONSE_HEADERS
from nmmcpd.northbound.web.openapi import build_openapi_document
from nmmcpd.northbound.web.routes import POST_METHODS, Route
from nmmcpd.northbound.web.settings import HttpSettings
from nmmcpd.northbound.web.tokens import Bearer, authenticate
from nmmcpd.northbound.web.views import VIEW_NAMES, WRITING_VIEW_NAME, Views
from nmmcpd.northbound.web.wire import (
    PREFIX,
    STREAMS,
    VIEW_PREFIX,
    pack_event,
    pack_result,
    read_body,
    read_event_id,
)

# Proxies close a stream that is idle for too long.
_KEEPALIVE_SECONDS = 15
_MAX_INLINE_BODY_BYTES = 1 << 14
_EVENTS_PER_WRITE = 64


class Api:
    def __init__(self, server: CallServer, settings: HttpSettings) -> None:
        self._server = server
        self._service = server.service
        self._settings = settings
        self._watchers: dict[int, _Exchange] = {}
        self._views = Views(server.service)

    def list_routes(self) -> list[Route]:
        """Return the routes other than those of `serve_call`."""
        view_routes = (
            Route(VIEW_PREFIX + name, partial(self._serve_view, name), POST_METHODS)
            for name in VIEW_NAMES
        )
        return [
            Route(PREFIX + "openapi.json", self._serve_openapi),
            Route(VIEW_PREFIX + "access", self._serve_access),
            *view_routes,
        ]

    async def _serve_access(self, _: web.BaseRequest, bearer: Bearer) -> web.Response:
        """Say what the page may do. It needs no thread, so the page polls it as a heartbeat."""
        access = "write" if bearer.may_write else "read"
        if self._settings.read_only:
            access = "read_only_daemon"
        elif self._settings.tokens is None:
            access = "no_tokens"
        return web.json_response({"access": access})

    async def _serve_openapi(self, *_: object) -> web.Response:
        return _build_json_response(
            pack_result(build_openapi_document(needs_token=self._settings.tokens is not None))
        )

    async def serve_call(self, request: web.BaseRequest, bearer: Bearer) -> web.StreamResponse:
        method = request.path.removeprefix(PREFIX)
        exchange = _Exchange(self._server, request, bearer, self._get_read_only_reason(bearer))
        try:
            reply = await self._run_call(exchange, method, request)
            return (
                await self._stream(exchange, method, reply, request)
                if method in STREAMS
                else _build_json_response(reply)
            )
        finally:
            exchange.close()

    async def _serve_view(
        self, name: str, request: web.BaseRequest, bearer: Bearer
    ) -> web.Response:
        is_write = name == WRITING_VIEW_NAME
        read_only_reason = self._get_read_only_reason(bearer) if is_write else "a view is read-only"
        exchange = _Exchange(self._server, request, bearer, read_only_reason)
        try:
            options = await exchange.receive()
            job = self._views.create_job(name, options, exchange.open_context())
            exchange.start(name, monotonic(), job, is_reported=False)
            return _build_json_response(await exchange.wait_for_reply())
        finally:
            exchange.close()

    def _get_read_only_reason(self, bearer: Bearer) -> str | None:
        if self._settings.read_only:
            return "this daemon is read-only"
        if self._settings.tokens is None:
            return "this port is read-only without --http-tokens"
        return None if bearer.may_write else "this token is read-only"

    async def _run_call(self, exchange: _Exchange, method: str, request: web.BaseRequest) -> bytes:
        start_time = monotonic()
        try:
            get_method_kind(method)
            options = await exchange.receive()
            if method == "subscribe" and (event_id := request.headers.get("Last-Event-ID")):
                exchange.cursor = read_event_id(event_id)
                options["since"] = exchange.cursor.rewind()
            self._server.throttle.last_call_time = start_time = monotonic()
            if method == "unwatch":
                result = self._unwatch(options, exchange.open_context())
            elif (result := self._service.try_quick_call(method, options)) is None:
                result = self._service.call(method, options, exchange.open_context())
            if isinstance(result, Job):
                exchange.start(method, start_time, result)
        except Exception as error:
            result = to_client_error(error)
        if isinstance(result, Job):
            return await exchange.wait_for_reply()
        self._service.report_call(method, start_time, result)
        if isinstance(result, NmmcpError):
            raise NmmcpError(str(result), result.code)
        return pack_result(result)

    def _unwatch(self, options: dict[str, Any], caller: ClientContext) -> object:
        """`unwatch` has its own connection, so match its actor against that of the stream."""
        watcher = self._watchers.get(read_options("unwatch", options)["watch"])
        if not watcher or watcher.context.actor != caller.actor:
            return self._service.call("unwatch", options, caller)
        watcher.finish()
        return self._service.call("unwatch", options, watcher.context)

    async def _stream(
        self, exchange: _Exchange, method: str, first_reply: bytes, request: web.BaseRequest
    ) -> web.StreamResponse:
        # The second header stops nginx from buffering the events.
        headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers | RESPONSE_HEADERS)
        watches = [*exchange.context.watches]
        cursor = exchange.cursor
        if method == "subscribe" and not cursor:
            cursor = EventCursor(json.loads(first_reply)["version"] + 1)
        self._watchers |= dict.fromkeys(watches, exchange)
        try:
            with suppress(ConnectionError, NmmcpError):
                await response.prepare(request)
                await response.write(pack_event(method, first_reply, cursor))
                while (events := await exchange.wait_for_events()) is not None:
                    # A reload may have revoked the token.
                    authenticate(request.headers.get("Authorization"), self._settings.tokens)
                    messages = (
                        pack_event(STREAMS[method], pack_result(event), cursor)
                        for event in events
                        if not cursor or cursor.advance(event["version"])
                    )
                    await response.write(b"".join(messages) or b":\n\n")
        finally:
            for watch in watches:
                del self._watchers[watch]
        return response


class _Exchange:
    """One request, which counts as a connection until it is answered or its stream ends."""

    def __init__(
        self,
        server: CallServer,
        request: web.BaseRequest,
        bearer: Bearer,
        read_only_reason: str | None,
    ) -> None:
        self._server = server
        self._request = request
        self._bearer = bearer
        self._read_only_reason = read_only_reason
        self.cursor: EventCursor | None = None
        """The position from which a subscription resumes."""
        self._jobs: Jobs | None = None
        self._are_searches_cancelled = False
        self._are_writes_cancelled = False
        self._reply: bytes | None = None
        self._failure: NmmcpError | None = None
        self._answers: dict[int, Answer] = {}  # The latest unsent answer of each watch.
        self._size = self._held_bytes = 0
        self._is_finishing = False

    @cached_property
    def _wakeup(self) -> asyncio.Event:
        return asyncio.Event()

    def open_context(self) -> ClientContext:
        """Create `context` and the job queue, which a quick call does not need."""
        self._loop = asyncio.get_running_loop()
        actor = Actor(self._bearer.name, "http", self._request.remote or "")
        self.context = ClientContext(
            self._on_route_change, self._read_only_reason is not None, actor=actor
        )
        self.context.read_only_reason = self._read_only_reason or ""
        self.context.inbox.wake = partial(self._loop.call_soon_threadsafe, self._wakeup.set)
        self._jobs = Jobs(self._server, self._deliver, self._record_failure)
        if self._are_searches_cancelled:
            self._jobs.cancel_searches()
        if self._are_writes_cancelled:
            self._jobs.cancel_writes()
        return self.context

    async def receive(self) -> dict[str, Any]:
        """Admit the request within the server's limits, and return the options in its body."""
        if self._request.query_string:
            raise NmmcpError("give the options as JSON in the body, not in the URL")
        self._admit()
        return await self._read_options(self._request)

    def _admit(self) -> None:
        if self._server.is_stopping:
            raise create_stopping_error()
        if len(self._server.connections) >= (limit := self._server.limits.connections):
            raise NmmcpError(f"there are already {limit} connections", ErrorCode.BUSY)
        self._server.connections.add(self)

    async def _read_options(self, request: web.BaseRequest) -> dict[str, Any]:
        self._check_size(request.content_length or 0)
        body = bytearray()
        try:
            while not request.content.at_eof():
                if chunk := request.content.read_nowait():
                    body += chunk
                else:
                    async with asyncio.timeout(STALL_SECONDS):
                        body += await request.content.readany()
                self._check_size(len(body))
                self._set_held_bytes(len(body))
                if len(body) > 1 << 20 and self._server.held_bytes > self._server.limits.held_bytes:
                    raise NmmcpError(
                        "too many large messages are in flight; try again", ErrorCode.BUSY
                    )
        except TimeoutError:
            raise NmmcpError(f"the rest of the body did not come in {STALL_SECONDS:g} s") from None
        except web.RequestPayloadError, HttpProcessingError, ConnectionError:
            raise NmmcpError("the body is cut short, or not encoded as its headers say") from None
        if len(body) <= MAX_UNCOUNTED_BYTES:
            self._size = len(body)
            return read_body(body)
        item_count = await _process_body(count_json_items, body)
        check_item_count(item_count, len(body), self._server.limits.message_bytes)
        self._size = max(len(body), HELD_BYTES_PER_ITEM * item_count)
        self._set_held_bytes(0)
        self._server.check_capacity(self._size)
        self._set_held_bytes(self._size)
        return await _process_body(read_body, body)

    def _check_size(self, size: int) -> None:
        if size > (limit := self._server.limits.message_bytes):
            raise NmmcpError(f"the body is over {limit >> 20} MiB", ErrorCode.TOO_LARGE)

    def _set_held_bytes(self, size: int) -> None:
        self._server.held_bytes += size - self._held_bytes
        self._held_bytes = size

    def start(self, method: str, start_time: float, job: Job, is_reported: bool = True) -> None:
        if self not in self._server.connections:  # A shutdown has aborted it.
            raise create_stopping_error()
        self._set_held_bytes(0)
        call = Call(0, method, start_time, self._size, _pack_reply, is_reported)
        assert self._jobs
        self._jobs.add(call, job)

    async def wait_for_reply(self) -> bytes:
        while self._reply is None:
            await self._wakeup.wait()
            self._wakeup.clear()
        if self._failure:
            # Raise a copy: the stored error's traceback would form a reference cycle.
            raise NmmcpError(str(self._failure), self._failure.code)
        return self._reply

    def _record_failure(self, _: object, error: NmmcpError) -> bytes:
        self._failure = error
        return b"failed"

    def _deliver(self, reply: bytes) -> None:
        if reply:
            self._reply = reply
            self._wakeup.set()

    def _on_route_change(self, watch: int, answer: Answer) -> None:
        self._loop.call_soon_threadsafe(self._add_answer, watch, answer)

    def _add_answer(self, watch: int, answer: Answer) -> None:
        self._answers[watch] = answer
        self._wakeup.set()

    async def wait_for_events(self) -> list[Mapping[str, Any]] | None:
        """Return the next events, [] when a keepalive is due, or None when the stream ends."""
        await asyncio.sleep(0)  # Yield to other clients during a long backlog.
        with suppress(TimeoutError):
            async with asyncio.timeout(_KEEPALIVE_SECONDS):
                while not self._is_finishing:
                    self._wakeup.clear()
                    if events := [*self._take_events()]:
                        return events
                    await self._wakeup.wait()
        return None if self._is_finishing else []

    def _take_events(self) -> Iterator[Mapping[str, Any]]:
        while self._answers:
            watch, answer = self._answers.popitem()
            yield {"watch": watch, "answer": answer}
        for _ in range(_EVENTS_PER_WRITE):
            if (event := self.context.inbox.take()) is None:
                return
            yield event

    def finish(self) -> None:
        self._is_finishing = True
        self._wakeup.set()

    def cancel_searches(self) -> None:
        self._are_searches_cancelled = True
        if self._jobs:
            self._jobs.cancel_searches()

    def cancel_writes(self) -> None:
        self._are_writes_cancelled = True
        if self._jobs:
            self._jobs.cancel_writes()

    def abort(self) -> None:
        self._server.connections.discard(self)
        if self._jobs:
            self._jobs.discard_jobs(include_writes=True)

    def close(self) -> None:
        self._server.connections.discard(self)
        if self._jobs:
            self._server.service.remove_client(self.context)
            self.context.on_route_change = lambda *_: None  # Break the reference cycle.
            self._jobs.discard_jobs(include_writes=False)
        self._set_held_bytes(0)


async def _process_body[T](function: Callable[[bytearray], T], body: bytearray) -> T:
    """Call `function`, on a thread if `body` is large enough to block the event loop."""
    return (
        function(body)
        if len(body) < _MAX_INLINE_BODY_BYTES
        else await asyncio.to_thread(function, body)
    )


def _pack_reply(_: object, result: object) -> bytes:
    return pack_result(result)


def _build_json_response(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json")
