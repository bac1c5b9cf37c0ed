"""Runs the study of docs/studies.md as that page has it, and saves the page's figure."""

import contextlib
import pathlib
import re

from experiments import reporting

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "studies.md"


def main(argv: list[str] | None = None) -> None:
    output = reporting.parser(__doc__, "study").parse_args(argv).output
    code = "".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE))
    output.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(output):
        exec(compile(code, PAGE, "exec"), {"__name__": "__main__"})
    print(f"Saved {output / 'study.png'} and {output / 'study.nc'}")


if __name__ == "__main__":
    main()
