"""The `python -m bench` command."""

import argparse
import sys
from collections.abc import Sequence

from bench.errors import BenchError, UnavailableError
from bench.machine import describe_machine
from bench.report import render_report
from bench.size import Size
from bench.suite import load_benchmarks


def main(argv: Sequence[str] | None = None) -> int:
    known = load_benchmarks()
    listing = "\n".join(f"  {name:10}{module.__doc__}" for name, module in known.items())
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description="Measure nmmcp beside its baselines. Exits with 1 if a benchmark fails or an\n"
        "answer is wrong.",
        epilog=f"benchmarks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", metavar="NAME", nargs="*", help="what to run (default: all)")
    parser.add_argument("--quick", action="store_true", help="fewer requests and rounds")
    flags = parser.parse_args(argv)
    for name in flags.names:
        if name not in known:
            parser.error(f"no benchmark is called {name!r}; choose from {', '.join(known)}")

    print(describe_machine())
    status = 0
    for name in flags.names or known:
        print(f"\n== {name}: {known[name].__doc__}", flush=True)
        try:
            print(render_report(known[name].run(Size.QUICK if flags.quick else Size.FULL)))
        except UnavailableError as error:
            print(f"skipped: {error}")
        except BenchError as error:
            print(f"FAILED: {error}")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
