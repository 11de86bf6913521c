"""Builds each scene on a thread, once for all browsers, at a limited rate."""

import asyncio
from collections.abc import Callable, Hashable
from time import monotonic

from msgspec import Struct

from nmmcpd.northbound.web.scene import BuiltScene

# After a build, the same scene is not rebuilt for this multiple of the build's duration.
_COOLDOWN_FACTOR = 9
_MAX_COOLDOWN_SECONDS = 10.0
_MAX_SCENES = 4


class _Entry(Struct, frozen=True):
    scene: BuiltScene
    revision: object
    cooldown_end: float


class SceneCache[Key: Hashable]:
    """`get_revision` must be quick, and its result must change whenever a scene may."""

    def __init__(
        self, build_scene: Callable[[Key], BuiltScene], get_revision: Callable[[Key], object]
    ) -> None:
        self._build_scene = build_scene
        self._get_revision = get_revision
        self._entries: dict[Key, _Entry] = {}
        self._build_future: asyncio.Future[BuiltScene] | None = None

    async def get_scene(self, key: Key) -> BuiltScene:
        while not (scene := self._get_cached_scene(key)):
            if self._build_future is None or self._build_future.done():
                loop = asyncio.get_running_loop()
                self._build_future = loop.run_in_executor(None, self._build, key)
                # Shielded, so that a cancelled request cannot start a second concurrent build.
                return await asyncio.shield(self._build_future)
            await asyncio.wait([self._build_future])
        return scene

    def _get_cached_scene(self, key: Key) -> BuiltScene | None:
        entry = self._entries.get(key)
        is_valid = entry and (
            monotonic() < entry.cooldown_end or entry.revision == self._get_revision(key)
        )
        return entry.scene if entry and is_valid else None

    def _build(self, key: Key) -> BuiltScene:
        start_time = monotonic()
        revision = self._get_revision(key)
        scene = self._build_scene(key)
        cooldown = min(_COOLDOWN_FACTOR * (monotonic() - start_time), _MAX_COOLDOWN_SECONDS)
        entries = [(other, entry) for other, entry in self._entries.items() if other != key]
        entries.append((key, _Entry(scene, revision, monotonic() + cooldown)))
        self._entries = dict(entries[-_MAX_SCENES:])
        return scene
