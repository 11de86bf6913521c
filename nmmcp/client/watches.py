"""A client's watches, and the route changes that it has received but not yet delivered."""

from collections import deque
from collections.abc import Iterator, Mapping
from copy import deepcopy
from itertools import count
from typing import Any, NamedTuple

from nmmcp.client.events import Events
from nmmcp.errors import NmmcpError, build_unknown_name_error
lazy from nmmcp.api.results import Watched

MAX_SUPERSEDED_CHANGES = 1000


class WatchRequest(NamedTuple):
    watch_id: int
    options: Mapping[str, Any]


class Watches:
    """Outlives a connection, so that the reader learns of a disconnect even after a reconnect.

    If `is_resumable`, each new connection recreates the watches. The reader then sees local ids,
    which are stable, and each connection has its own remote ids. Otherwise the two are equal.
    """

    def __init__(self, is_resumable: bool = False) -> None:
        self.events = Events()
        self.is_resumable = is_resumable
        self._latest_results: dict[int, Watched] = {}
        self._options: dict[int, Mapping[str, Any]] = {}
        self._local_ids: dict[int, int] = {}  # By remote id.
        self._remote_ids: dict[int, int] = {}  # By local id.
        self._id_counter = count(1)
        self._unread: deque[Watched | NmmcpError] = deque()
        self._compaction_threshold = MAX_SUPERSEDED_CHANGES

    def __bool__(self) -> bool:
        return bool(self._latest_results)

    @property
    def needs_connection(self) -> bool:
        """Whether there is a watch or a subscription to resume."""
        return bool(self._latest_results) or self.events.is_subscribed

    def add(self, result: Watched, options: Mapping[str, Any]) -> None:
        """Register a new watch, and replace the remote id in `result` with the local id."""
        remote_id = result["watch"]
        local_id = next(self._id_counter) if self.is_resumable else remote_id
        result["watch"] = local_id
        self._map_ids(local_id, remote_id)
        self._latest_results[local_id] = deepcopy(result) if self.is_resumable else result
        self._options[local_id] = options

    def get_remote_id(self, local_id: Any) -> int | None:
        """Return None if the watch has not been resumed on this connection yet."""
        return self._remote_ids.get(local_id)

    def require_watch(self, local_id: object) -> None:
        if type(local_id) is not int or local_id not in self._latest_results:
            raise build_unknown_name_error("watch of this client with the id", local_id, ())

    def iter_resume_requests(self) -> Iterator[WatchRequest]:
        """`min_version` prevents an answer from an older version than the watch's latest."""
        for local_id, result in self._latest_results.items():
            min_version = result["answer"]["version"]
            yield WatchRequest(local_id, {**self._options[local_id], "min_version": min_version})

    def finish_resume(self, local_id: int, result: Watched | NmmcpError) -> None:
        """Record the reply to a resume, and queue a change if the path differs."""
        if local_id not in self._latest_results:
            return
        if isinstance(result, NmmcpError):
            self.remove(local_id)
            self._enqueue(result.at(f"watch {local_id} has ended, since it could not be resumed"))
            return
        self._map_ids(local_id, result["watch"])
        if result["answer"].get("path") != self._latest_results[local_id]["answer"].get("path"):
            self.receive(result)

    def remove(self, local_id: int) -> None:
        self._latest_results.pop(local_id, None)
        self._options.pop(local_id, None)
        self._local_ids.pop(self._remote_ids.pop(local_id, 0), None)
        self._unread = deque(item for item in self._unread if _get_watch_id(item) != local_id)

    def receive(self, change: Watched) -> None:
        if (local_id := self._local_ids.get(change["watch"])) is not None:
            change["watch"] = local_id
            if self.is_resumable:
                self._latest_results[local_id] = deepcopy(change)
            self._enqueue(change)

    def handle_disconnect(self, error: NmmcpError, is_permanent: bool = False) -> None:
        """End the watches, unless they are resumable and the client will reconnect."""
        if is_permanent:
            self.events.end(error)
        self._local_ids = {}
        self._remote_ids = {}
        if self._latest_results and (is_permanent or not self.is_resumable):
            self._latest_results = {}
            self._options = {}
            self._enqueue(error.at("the watches have ended") if is_permanent else error)

    def pop_unread(self) -> Watched | None:
        """Return the oldest unread change. A queued error is raised when it is the oldest."""
        if not self._unread:
            return None
        item = self._unread.popleft()
        if isinstance(item, NmmcpError):
            raise item
        return item

    def _map_ids(self, local_id: int, remote_id: int) -> None:
        self._local_ids[remote_id] = local_id
        self._remote_ids[local_id] = remote_id

    def _enqueue(self, item: Watched | NmmcpError) -> None:
        self._unread.append(item)
        if len(self._unread) > self._compaction_threshold:
            self._drop_superseded()

    def _drop_superseded(self) -> None:
        """Keep only the newest change of each watch, and the newest error."""
        newest = {_get_watch_id(item): item for item in self._unread}
        self._unread = deque(
            item
            for item in self._unread
            if item is newest[_get_watch_id(item)]
            and (isinstance(item, NmmcpError) or item["watch"] in self._latest_results)
        )
        self._compaction_threshold = len(self._unread) + MAX_SUPERSEDED_CHANGES


def _get_watch_id(item: Watched | NmmcpError) -> int | None:
    return None if isinstance(item, NmmcpError) else item["watch"]
