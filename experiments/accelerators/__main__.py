"""Compiles each entry point for an H100 and a TPU v5e, and fails if one is over its limits.

A program is compiled once: a later run takes up the saved result unless the program has changed.
"""

import argparse
import pathlib

from experiments.accelerators import feasibility, limits, table, targets
from experiments.accelerators.compiling import Compiler, Figures
from experiments.accelerators.entries import Entry, every_entry


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("./dev accelerators", description=__doc__)
    add = parser.add_argument
    add("--targets", nargs="+", choices=list(targets.TITLES), default=list(targets.TITLES))
    add("--chips", nargs="+", type=int, choices=[1, 4], default=[1, 4])
    add("--entries", nargs="+", default=[""], help="those whose names hold one of these words")
    add("--again", action="store_true", help="compile even what has not changed")
    add("--keep", action="store_true", help="make these the kept figures, and the docs' table")
    add("--output", type=pathlib.Path, default=pathlib.Path("results/accelerators"))
    arguments = parser.parse_args()
    names = [entry.name for entry in every_entry()] + list(_feasibility_entries())
    for word in arguments.entries:
        if not any(word in name for name in names):
            parser.error(f"No entry's name holds {word!r}. They are:\n  " + "\n  ".join(names))
    return arguments


def main() -> None:
    arguments = parse()
    targets.check_isolation()

    def is_chosen(name: str) -> bool:
        return any(word in name for word in arguments.entries)

    chosen = [entry for entry in every_entry() if is_chosen(entry.name)]
    names = {name for entry in chosen for name in (entry.name, entry.peer)}
    figures: dict[str, Figures] = {}
    faults = []
    for target in arguments.targets:
        compiler = Compiler(target, arguments.output, arguments.again)
        for name, method in _feasibility_entries().items():
            if is_chosen(name):
                faults += _check_feasibility(compiler, method, table.key(name, target, 1))
        for entry in (entry for entry in every_entry() if entry.name in names):
            for chips in sorted(set(entry.chips) & set(arguments.chips)):
                key = table.key(entry.name, target, chips)
                figures[key] = compiler.figures(entry, chips)
                print(
                    f"{key}:", ", ".join(f"{v:g} {k}" for k, v in figures[key].items()), flush=True
                )
                faults += _check_limits(entry, target, chips, figures, arguments.keep)

    print(f"\nEach cell is {' / '.join(targets.TITLES.values())}.\n\n{table.markdown(figures)}")
    if arguments.keep:
        table.keep(figures)
    if faults:
        raise SystemExit("\n".join(["Failed:", *faults]))
    print("All are within their limits.")


def _feasibility_entries() -> dict[str, str]:
    return {f"feasibility: {method}": method for method in feasibility.METHODS}


def _check_feasibility(compiler: Compiler, method: str, key: str) -> list[str]:
    count = sum(compiler.count_outside(method, size) for size in feasibility.SIZES)
    print(line := f"{key}: {count} entries outside the box", flush=True)
    return [line] if count else []


def _check_limits(
    entry: Entry, target: str, chips: int, figures: dict[str, Figures], is_kept_anew: bool
) -> list[str]:
    if entry.peer is None:
        return []
    key, kept = table.key(entry.name, target, chips), table.read_kept()
    own, peer = figures[key], figures[table.key(entry.peer, target, chips)]
    missed = limits.exceeded(own, limits.targets(entry, target, chips, peer))
    faults = [f"{fault}, its target" for fault in missed]
    if not is_kept_anew and key not in kept:
        faults.append("it has no kept figures; run it with --keep")
    elif not is_kept_anew:
        risen = limits.exceeded(own, limits.regressions(kept[key]))
        faults += [f"{fault}, a regression" for fault in risen]
    return [f"{key}: {fault}" for fault in faults]


if __name__ == "__main__":
    main()
