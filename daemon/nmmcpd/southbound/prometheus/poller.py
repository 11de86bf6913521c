"""Polls Prometheus, and reports the rates that match links and policies as one sample."""

import asyncio
import logging
import os
from collections.abc import Container, Sequence
from math import inf
from time import monotonic, time

from msgspec import Struct, field

from nmmcp.api.series import MismatchReason, SeriesMatches, UnmatchedSeries
from nmmcp.errors import NmmcpError
from nmmcp.network.model import Link
from nmmcp.traffic.samples import format_sample_time
from nmmcpd.core.service import Service
from nmmcpd.southbound.prometheus.client import QueryClient, QueryResult, Series
from nmmcpd.southbound.prometheus.mapping import Interface, LinkMatcher, read_mapping_file
from nmmcpd.southbound.prometheus.queries import build_rate_query
from nmmcpd.southbound.prometheus.settings import PollSettings

SOURCE = "prometheus"
_ADDRESS_REFRESH_SECONDS = 60

log = logging.getLogger("nmmcpd")


class _Matches(Struct):
    """Rates in bit/s by link id or policy name, and the series that were left out."""

    rates: dict[str, float] = field(default_factory=dict)
    unmatched: list[tuple[Series, MismatchReason]] = field(default_factory=list)


class _PollOutcome(Struct, frozen=True):
    time: float | None = None
    links: _Matches = field(default_factory=_Matches)
    policies: _Matches = field(default_factory=_Matches)
    warnings: list[str] = field(default_factory=list)


class Poller:
    def __init__(self, service: Service, settings: PollSettings, client: QueryClient) -> None:
        self._service = service
        self._settings = settings
        self._client = client
        self._link_ids: dict[Interface, str] = {}
        self._mapping_file_version: object = None
        self._addresses: dict[str, dict[str, list[str]]] = {}
        self._address_refresh_time = -inf
        self._matcher: LinkMatcher | None = None
        self._outcome = _PollOutcome()
        self._error: str | None = None

    async def run(self) -> None:
        while True:
            next_poll_time = monotonic() + self._settings.interval_seconds
            await self.poll()
            await asyncio.sleep(next_poll_time - monotonic())

    async def poll(self) -> None:
        """Report one sample, or else raise the source's alert."""
        try:
            await self._fetch_sample()
        except NmmcpError as error:
            self._error = str(error)
        except Exception:
            log.exception("the poll of Prometheus failed")
            self._error = "internal error; see the log"
        else:
            self._error = None
        if self._error:
            self._service.traffic.set_alert(SOURCE, self._error)
        else:
            self._service.traffic.clear_alert(SOURCE)

    def list_matches(self) -> SeriesMatches:
        settings = self._settings
        outcome = self._outcome
        unmatched: list[UnmatchedSeries] = [
            {
                "router": series.metric.get(settings.router_label, ""),
                "interface": series.metric.get(settings.interface_label, ""),
                "reason": reason.value,
            }
            for series, reason in outcome.links.unmatched
        ]
        unmatched += (
            {
                "router": series.metric.get(settings.router_label, ""),
                "policy": series.metric.get(settings.policy_label, ""),
                "reason": reason.value,
            }
            for series, reason in outcome.policies.unmatched
        )
        unmatched.sort(key=lambda entry: [*entry.values()])
        link_ids = self._service.snapshot.network.links
        return {
            "url": settings.server.url,
            "time": None if outcome.time is None else format_sample_time(outcome.time),
            "error": self._error,
            "warnings": outcome.warnings,
            "matched_links": len(outcome.links.rates),
            "matched_policies": len(outcome.policies.rates),
            "unmatched_series": unmatched,
            "links_without_series": [
                link_id for link_id in link_ids if link_id not in outcome.links.rates
            ],
        }

    async def _fetch_sample(self) -> None:
        settings = self._settings
        poll_time = time()
        await asyncio.to_thread(self._refresh_mapping_file)
        links = await self._fetch_rates(settings.link_counter)
        policies = QueryResult([], [])
        if settings.policy_counter:
            policies = await self._fetch_rates(settings.policy_counter)
        if links.series and monotonic() >= self._address_refresh_time:
            addresses = await self._client.run_query(settings.address_query)
            await asyncio.to_thread(self._store_addresses, addresses.series)
        await asyncio.to_thread(self._report_sample, poll_time, links, policies)

    async def _fetch_rates(self, counter: str) -> QueryResult:
        query = build_rate_query(counter, self._settings.window_seconds)
        return await self._client.run_query(query)

    def _refresh_mapping_file(self) -> None:
        if (path := self._settings.mapping_file) is None:
            return
        try:
            status = os.stat(path)
        except OSError as error:
            raise NmmcpError(f"cannot read --prometheus-map: {error.strerror}") from None
        version = (status.st_ino, status.st_mtime_ns, status.st_size)
        if version != self._mapping_file_version:
            self._link_ids = read_mapping_file(path, self._settings.encoding)
            self._mapping_file_version = version

    def _store_addresses(self, address_series: Sequence[Series]) -> None:
        settings = self._settings
        addresses: dict[str, dict[str, list[str]]] = {}
        for series in address_series:
            labels = series.metric
            interfaces = addresses.setdefault(labels.get(settings.router_label, ""), {})
            interface_addresses = interfaces.setdefault(
                labels.get(settings.interface_label, ""), []
            )
            interface_addresses.append(labels.get(settings.address_label, ""))
        if addresses != self._addresses:  # Otherwise the matcher's cache stays valid.
            self._addresses = addresses
        self._address_refresh_time = monotonic() + _ADDRESS_REFRESH_SECONDS

    def _report_sample(self, poll_time: float, links: QueryResult, policies: QueryResult) -> None:
        settings = self._settings
        outcome = _PollOutcome(
            poll_time,
            self._match_links(links.series),
            self._match_policies(policies.series, self._service.state.policies),
            [*dict.fromkeys(links.warnings + policies.warnings)],
        )
        if outcome.warnings and not self._outcome.warnings:
            log.warning("Prometheus warns: %s", "; ".join(outcome.warnings))
        previous = self._outcome
        self._outcome = outcome
        state = self._service.state
        link_rates = _mark_missing(outcome.links, previous.links, state.snapshot.network.links)
        policy_rates = _mark_missing(outcome.policies, previous.policies, state.policies)
        # No counter reading is older, so a sample dated after a change has no earlier traffic.
        sample_time = poll_time - 2 * settings.window_seconds
        traffic = self._service.traffic
        if (
            link_rates
            and traffic.report(sample_time, link_rates, policy_rates, source=SOURCE).links
        ):
            return
        if not links.series:
            raise NmmcpError(
                f"no series of {settings.link_counter} has a rate; check the exporters, and that "
                f"the scrape interval is within --prometheus-window ({settings.window_seconds} s)"
            )
        if not outcome.links.rates:
            raise NmmcpError(
                f"none of {len(links.series)} series matches a link; see nmmcp list-series"
            )
        raise NmmcpError("every link rate was rejected; see nmmcp get-traffic")

    def _match_links(self, all_series: Sequence[Series]) -> _Matches:
        router_label = self._settings.router_label
        interface_label = self._settings.interface_label
        match_interface = self._get_matcher().match_interface
        matches = _Matches()
        named_series = []
        for series in all_series:
            labels = series.metric
            interface = Interface(labels.get(router_label, ""), labels.get(interface_label, ""))
            if isinstance(match := match_interface(interface), Link):
                named_series.append((match.id, series))
            else:
                matches.unmatched.append((series, match))
        _add_unique_rates(matches, named_series)
        return matches

    def _match_policies(self, all_series: Sequence[Series], names: Container[str]) -> _Matches:
        matches = _Matches()
        named_series = []
        for series in all_series:
            if (name := series.metric.get(self._settings.policy_label, "")) in names:
                named_series.append((name, series))
            else:
                matches.unmatched.append((series, MismatchReason.UNKNOWN_POLICY))
        _add_unique_rates(matches, named_series)
        return matches

    def _get_matcher(self) -> LinkMatcher:
        network = self._service.snapshot.network
        matcher = self._matcher
        if (
            matcher is None
            or matcher.link_ids is not self._link_ids
            or matcher.addresses is not self._addresses
            or not matcher.try_set_network(network)
        ):
            matcher = self._matcher = LinkMatcher(network, self._link_ids, self._addresses)
        return matcher


def _add_unique_rates(matches: _Matches, named_series: Sequence[tuple[str, Series]]) -> None:
    """Record the rate of each name that has exactly one series."""
    repeated_names = set()
    for name, series in named_series:
        if name in matches.rates:
            repeated_names.add(name)
        matches.rates[name] = series.parse_value()
    for name, series in named_series if repeated_names else ():
        if name in repeated_names:
            matches.rates.pop(name, None)
            matches.unmatched.append((series, MismatchReason.SEVERAL_SERIES))


def _mark_missing(
    current: _Matches, previous: _Matches, names: Container[str]
) -> dict[str, float | None]:
    """Return the current rates, and None for each lost series, which invalidates its last rate."""
    lost_names = (name for name in previous.rates.keys() - current.rates.keys() if name in names)
    return {**dict.fromkeys(lost_names), **current.rates}
