#!/bin/sh
# Starts nmmcpd on the sample backbone, asks it one question, and leaves it serving.
# With REPLAY=auto or REPLAY=recommend, it also serves the live map at the address HTTP, and
# replays synthetic traffic in that congestion mode.
set -eu

if nmmcp status >/dev/null 2>&1; then
    echo "A daemon already answers on the default socket. Stop it, or set NMMCP_ADDRESS." >&2
    exit 1
fi

examples=$(dirname "$0")
http=${HTTP:-127.0.0.1:8080}
token=
set -- --topology "$examples/backbone.json"
case ${REPLAY:=} in
"") ;;
auto) set -- "$@" --http "$http" --congestion-mode auto ;;
recommend)
    token=$(python -c 'import secrets; print(secrets.token_hex(16))')
    token_file=$(mktemp)
    trap 'rm -f "$token_file"' EXIT
    echo "demo write $token" >"$token_file"
    set -- "$@" --http "$http" --http-tokens "$token_file" --congestion-mode recommend
    ;;
*)
    echo "REPLAY must be auto or recommend, not '$REPLAY'." >&2
    exit 2
    ;;
esac

nmmcpd "$@" &
daemon=$!
replay=
trap 'kill $replay "$daemon" 2>/dev/null || true; wait; exit 0' INT TERM HUP
until nmmcp status >/dev/null 2>&1; do
    kill -0 "$daemon" 2>/dev/null || exit 1
    sleep 0.1
done

if [ "$REPLAY" ]; then
    cat <<TEXT

Open http://$http/${token:+ and enter the token $token}
A day of synthetic traffic plays every few minutes, with surges at 09:00 and 18:00.
Click a busy link to see its history. Ctrl-C stops the replay and the daemon.

TEXT
    python "$examples/replay_traffic.py" &
    replay=$!
else
    question="route Lisbon Helsinki --max delay=25ms --max loss=0.1% --minimize cost"
    printf '\n$ nmmcp %s\n' "$question"
    nmmcp $question
    cat <<TEXT

To watch it relieve congestion on a live map, stop it and run: make run REPLAY=auto
The daemon is serving; Ctrl-C stops it. Ask more from another terminal:
  .venv/bin/nmmcp pareto Madrid Warsaw --metric delay --metric cost
  .venv/bin/nmmcp route Madrid Warsaw --max delay=15ms --max cost=40   # impossible: it says why
  .venv/bin/nmmcp status
  .venv/bin/nmmcp --help
TEXT
fi
wait "$daemon"
