"""`schedule_maintenance`, `cancel_maintenance` and `list_maintenance`."""

from functools import partial
from typing import Any

from nmmcp.api.results import Maintenance
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.ted.database import Ted
from nmmcp.ted.maintenance import windows
from nmmcp.ted.maintenance.transitions import end_windows, start_windows
from nmmcp.ted.maintenance.windows import MAX_WINDOWS, WINDOWS, Window, WindowState, format_time
from nmmcp.ted.outcome import StrandedPoliciesError, list_stranded
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Result, Write, simulate_write


def build_schedule_write(ted: Ted, dry_run: bool | None, **options: Any) -> Write:
    """Return the write for `schedule_maintenance`. `options` are those of `build_window`."""
    start, force = options["start"], bool(options["force"])
    now = windows.get_utc_time()

    def build_new_window(state: State) -> Window:
        window = windows.build_window(state.snapshot.network, now, **options)
        rows = WINDOWS.get_rows(state.records)
        if window.name in rows:
            message = (
                f"the maintenance {format_value(window.name)} exists; "
                "cancel it, or use another name"
            )
            raise NmmcpError(message, ErrorCode.CONFLICT)
        if len(rows) >= MAX_WINDOWS:
            raise NmmcpError(
                f"there are already {MAX_WINDOWS} maintenance windows", ErrorCode.TOO_LARGE
            )
        return window

    def start_now(transaction: Transaction) -> Result:
        window = build_new_window(transaction.before)
        start_windows(transaction, [window])
        return {"maintenance": _build_entry(window.copy_as_active())}

    if start is None or windows.parse_time("start", start) <= now:
        return Write(start_now, dry_run=dry_run, detail=True, force=force)

    forecast: Result = {}

    def update_forecast(state: State) -> None:
        forecast.clear()
        forecast.update(_forecast_window(ted, build_new_window(state), force or bool(dry_run)))

    def store_window(transaction: Transaction) -> Result:
        window = build_new_window(transaction.before)
        WINDOWS.put(transaction.records, window.name, window)
        return forecast | {"maintenance": _build_entry(window)}

    return Write(store_window, dry_run=dry_run, previews_outcome=False, prepare=update_forecast)


def _forecast_window(ted: Ted, window: Window, may_strand: bool) -> Result:
    """Return what `window` would do if it began now, with only the windows that overlap it."""

    def apply_other_windows(transaction: Transaction) -> Result:
        others = WINDOWS.get_all(transaction.records).values()
        start_windows(transaction, [other for other in others if other.overlaps(window)])
        active = (other for other in others if other.state is WindowState.ACTIVE)
        end_windows(transaction, [other for other in active if not other.overlaps(window)])
        return {}

    copy = ted.copy()
    simulate_write(copy, Write(apply_other_windows, if_changed=True))
    before = copy.state.policies
    run = simulate_write(copy, Write(partial(start_windows, windows=[window])))
    stranded = list_stranded(before, copy.state.policies, run.affected_names)
    if stranded and not may_strand:
        raise StrandedPoliciesError(stranded)
    return run.build_result(copy.state)


def cancel_window(name: str, transaction: Transaction) -> Result:
    if (window := WINDOWS.get(transaction.records, name)) is None:
        raise build_unknown_name_error("maintenance", name, WINDOWS.get_rows(transaction.records))
    return end_windows(transaction, [window], "was cancelled")


def list_windows(state: State) -> list[Maintenance]:
    """Return the windows, ordered by start and then name."""
    all_windows = WINDOWS.get_all(state.records).values()
    return [*map(_build_entry, sorted(all_windows, key=lambda window: (window.start, window.name)))]


def _build_entry(window: Window) -> Maintenance:
    return {
        "name": window.name,
        "links": list(window.links),
        "nodes": list(window.nodes),
        "srlgs": list(window.srlgs),
        "start": format_time(window.start),
        "end": None if window.end is None else format_time(window.end),
        "force": window.force,
        "state": window.state.value,
        "blocked_by": list(window.blocked_by),
    }
