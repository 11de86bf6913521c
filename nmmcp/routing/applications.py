"""Matches a request's groups and SRLGs on links that advertise them per application (RFC 9479).

The kernel's filter knows only a link's own groups and SRLGs, which are those for SR policies.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto

from nmmcp.network.model import Link
from nmmcp.network.planes import Srlg
from nmmcp.routing.snapshot import Snapshot

_MAX_CACHED_RESULTS = 256

type TagConstraints = Sequence[Sequence[Srlg]]
"""The values of `exclude_any`, `include_any`, `include_all` and `exclude_srlgs`."""


class Application(Enum):
    RSVP_TE = auto()
    SR_POLICY = auto()
    FLEX_ALGO = auto()

    @classmethod
    def from_request(cls, has_segments: bool, flex_algorithm: object) -> Application:
        if isinstance(flex_algorithm, int):
            return cls.FLEX_ALGO
        return cls.SR_POLICY if has_segments else cls.RSVP_TE


def list_rejected_links(
    snapshot: Snapshot, application: Application, constraints: TagConstraints
) -> list[int]:
    """Return the numbers of the links that fail `constraints`."""
    exclude_any, include_any, include_all, exclude_srlgs = map(frozenset, constraints)
    rejected = set(_list_not_included_links(snapshot, application, include_any, include_all))
    for field, tags in (("groups", exclude_any), ("srlgs", exclude_srlgs)):
        for tag in tags:
            rejected.update(_index_excluded_links(snapshot, application, field).get(tag, ()))
    return sorted(rejected)


def _list_not_included_links(
    snapshot: Snapshot,
    application: Application,
    include_any: frozenset[Srlg],
    include_all: frozenset[Srlg],
) -> list[int]:
    if not (include_any or include_all):
        return []
    cache = snapshot.tags.not_included_links
    key = application, include_any, include_all
    if (numbers := cache.get(key)) is None:
        numbers = []
        for link in snapshot.network.links.values():
            groups = _get_tags(link, "groups", application)
            if (include_any and include_any.isdisjoint(groups)) or not include_all.issubset(groups):
                numbers.append(snapshot.link_numbers[link.id])
        if len(cache) >= _MAX_CACHED_RESULTS:
            cache.clear()
        cache[key] = numbers
    return numbers


def _index_excluded_links(
    snapshot: Snapshot, application: Application, field: str
) -> dict[Srlg, list[int]]:
    """Return, by group or SRLG, the numbers of the links that an exclusion of it removes.

    A link that has no tags for `application` is excluded by its tags for any other.
    """
    cache = snapshot.tags.excluded_links
    if (index := cache.get((application, field))) is None:
        index = {}
        for link in snapshot.network.links.values():
            for tag in _get_tags(link, field, application) or (
                _get_tags(link, field, Application.FLEX_ALGO) + getattr(link.rsvp, field, ())
            ):
                index.setdefault(tag, []).append(snapshot.link_numbers[link.id])
        cache[application, field] = index
    return index


def list_tagged_links(
    snapshot: Snapshot, application: Application, field: str, tag: Srlg
) -> Sequence[int]:
    """Return the links that an exclusion of `tag` removes. `field` is "groups" or "srlgs"."""
    tags = snapshot.tags
    if tags.applications:
        return _index_excluded_links(snapshot, application, field).get(tag, ())
    index: Mapping[Srlg, list[int]] = getattr(tags, field)
    return index.get(tag, ())


def is_tag_matched(
    snapshot: Snapshot, application: Application, option_index: int, tag: Srlg
) -> bool:
    """Return whether `tag` matches any link as a value of that option of `TagConstraints`."""
    constraints = [(tag,) if index == option_index else () for index in range(4)]
    rejected_count = len(list_rejected_links(snapshot, application, constraints))
    is_inclusion = option_index in (1, 2)
    return rejected_count != (len(snapshot.network.links) if is_inclusion else 0)


def _get_tags(link: Link, field: str, application: Application) -> tuple[Srlg, ...]:
    """`field` is "groups" or "srlgs"."""
    tags: tuple[Srlg, ...] = getattr(link, field)
    if application is Application.RSVP_TE:
        return getattr(link.rsvp, field, ()) or tags
    if application is Application.FLEX_ALGO:
        return tags + getattr(link.flex, field, ()) + getattr(link.ipv6_flex, field, ())
    return tags
