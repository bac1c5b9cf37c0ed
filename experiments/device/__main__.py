"""Checks and times the package on this machine's accelerator, and writes a report.

It takes at most 8 minutes. On a CPU it runs a small version.
"""

import argparse
import json
import pathlib
import subprocess
import sys
import tempfile
import time
from typing import Any

# The most seconds that each part may take. The tests come last, and get all that is left.
SECONDS = {"device": 40, "feasibility": 90, "gpt": 200, "seeds": 60, "fits": 60, "tests": 480}
_TOTAL_SECONDS = 470
_ROOT = pathlib.Path(__file__).parents[2]


def in_own_process(name: str, size: str, seconds: float) -> dict[str, Any]:
    """A TPU serves one process at a time, and only a process can be stopped while it compiles."""
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "section.json")
        command = [
            sys.executable,
            "-m",
            "experiments.device.worker",
            name,
            size,
            f"{seconds}",
            path,
        ]
        try:
            ended = subprocess.run(command, cwd=_ROOT, timeout=seconds, check=False)  # type: ignore[arg-type]
            cause = (
                f"It ended with status {ended.returncode}. Its error was printed to the terminal."
            )
        except subprocess.TimeoutExpired:
            cause = f"It was stopped after {seconds:.0f} s. Run it with --parts {name} --no-limit."
        if path.exists():
            return json.loads(path.read_text())
    return {"text": cause, "has_passed": False}


def main() -> None:
    parser = argparse.ArgumentParser("./dev device", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=list(SECONDS)[1:], default=list(SECONDS)[1:])
    add("--size", choices=["small", "full"], help="by default small on a CPU, and else full")
    add("--no-limit", action="store_true", help="let each part run to its end")
    add("--output", type=pathlib.Path, default=pathlib.Path("results/device.md"))
    arguments = parser.parse_args()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)

    began, size, failed = time.monotonic(), arguments.size or "", []
    with arguments.output.open("w") as report:
        for name in (name for name in SECONDS if name == "device" or name in arguments.parts):
            left = max(_TOTAL_SECONDS - (time.monotonic() - began), 0)
            section = in_own_process(
                name, size, 1e6 if arguments.no_limit else min(SECONDS[name], left)
            )
            size = section.get("size", size)
            failed += [name] * (not section["has_passed"])
            title = f"## {name}" + ": FAILED" * (name in failed)
            for file in report, sys.stdout:
                print(f"{title}\n\n{section['text']}\n", file=file, flush=True)
            if "device" in failed:
                break
        print(f"All of it took {time.monotonic() - began:.0f} s.", file=report)
    print(f"The report is in {arguments.output}.")
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
