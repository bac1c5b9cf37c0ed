"""Runs the paper's claims as Monte Carlo experiments, in float64. Fails if one is false."""

import importlib
import sys
import time

import jax

from experiments import reporting

NAMES = ["rate", "scenarios", "plateau", "counterexample", "complexity", "appendix", "sampling"]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, "paper")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, help="default: all")
    options = parser.parse_args(argv)
    began, claims = time.monotonic(), []
    for number, name in enumerate(options.only, start=1):
        # Imported late, since only one of them needs scikit-learn.
        experiment = importlib.import_module(f"experiments.paper.{name}")
        title = str(experiment.__doc__).splitlines()[0]
        print(f"[{number}/{len(options.only)}] {name}. {title}\n", flush=True)
        with jax.enable_x64(True):
            findings = experiment.run()
        findings.save(options.output, name)
        claims += findings.claims
        print(f"{time.monotonic() - began:.0f} s so far\n", flush=True)

    failed = [claim for claim in claims if not claim["holds"]]
    print(f"{len(claims) - len(failed)} of {len(claims)} claims hold.")
    if failed:
        reporting.print_table(failed)
        sys.exit(1)


if __name__ == "__main__":
    main()
