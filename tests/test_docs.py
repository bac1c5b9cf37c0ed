"""Every Python block of the README and the docs runs, and all that they name or link to exists."""

import argparse
import importlib
import importlib.util
import pathlib
import re
import shlex

import pytest

ROOT = pathlib.Path(__file__).parents[1]
every_page = pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name
)
OPTIONAL = ["flax", "equinox", "optimistix", "numpyro", "orbax", "skimage", "matplotlib", "xarray"]
COMMAND = re.compile(r"(?:\./dev run|\S*python3? -m) (\S+)(.*)|\./dev (quickstart)\b(.*)")


@pytest.mark.lenient
@every_page
def test_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text()
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    for name in OPTIONAL:
        is_used = any(re.search(rf"(import|from) {name}\b", block[1]) for block in blocks)
        if is_used and importlib.util.find_spec(name) is None:
            pytest.skip(f"needs {name}")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], page, "exec"), namespace)


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def snippets(page: pathlib.Path) -> list[str]:
    """Each span of inline code and each line of a shell block, in the order of the page."""
    found = []
    pattern = r"^```(\w*)\n(.*?)^```|`([^`]+)`"
    for language, block, span in re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE):
        lines = block.splitlines() if language in ("sh", "bash") else [span]
        found += [" ".join(line.partition(" #")[0].split()) for line in lines]
    return found


def calls(page: pathlib.Path) -> list[tuple[str | None, list[str]]]:
    """Each module that the page runs, with its arguments.

    A flag that stands alone belongs to the command before it, or else to the page's first.
    """
    found: list[tuple[str | None, list[str]]] = []
    for snippet in snippets(page):
        if match := COMMAND.fullmatch(snippet):
            module = match[1] or f"experiments.{match[3]}"
            found = [(name or module, words) for name, words in found]
            found.append((module, shlex.split(match[2] or match[4] or "")))
        elif re.match(r"--\w", snippet):
            found.append((found[-1][0] if found else None, shlex.split(snippet)))
    return found


def script_of(module: str) -> pathlib.Path:
    path = ROOT.joinpath(*module.split("."))
    return path / "__main__.py" if path.is_dir() else path.with_suffix(".py")


def parser_of(module: str, monkeypatch: pytest.MonkeyPatch) -> argparse.ArgumentParser:
    """Runs the module's `main` until it is about to read its arguments."""

    class Built(Exception):
        pass

    def stop(parser: argparse.ArgumentParser, *_: object) -> None:
        raise Built(parser)

    name = ".".join(script_of(module).relative_to(ROOT).with_suffix("").parts)
    try:
        main = importlib.import_module(name).main
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] in ("experiments", "adagb2_jax"):
            raise
        pytest.skip(f"needs {error.name}")
    with monkeypatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_args", stop)
        with pytest.raises(Built) as built:
            main()
    return built.value.args[0]


@every_page
def test_commands_and_files_exist(page):
    tasks = re.findall(r"^ +(\w+)\) ", (ROOT / "dev").read_text(), re.MULTILINE)
    folders = "adagb2_jax", "experiments", "tests", ".ci"
    paths = [f"/{p.relative_to(ROOT).as_posix()}" for f in folders for p in (ROOT / f).rglob("*")]
    paths += [f"/{folder}" for folder in folders]
    for snippet in snippets(page):
        if snippet.startswith("./dev "):
            assert snippet.split()[1] in tasks, snippet
        elif re.fullmatch(r"[\w./]+(\.py|/)|(adagb2_jax|experiments|tests|\.ci)/[\w./]+", snippet):
            # The map of the source names a file by the end of its path.
            assert any(path.endswith(f"/{snippet.rstrip('/')}") for path in paths), snippet
    for module, words in calls(page):
        assert module, f"{words} belongs to no command"
        assert script_of(module).exists(), module
        assert '__name__ == "__main__"' in script_of(module).read_text(), module


@pytest.mark.lenient
@every_page
def test_flags_and_their_choices_exist(page, monkeypatch):
    for module, words in calls(page):
        if not words:
            continue
        parser = parser_of(module, monkeypatch)
        # The parser would also take an abbreviation, which a later flag could make ambiguous.
        known = re.findall(r"--[\w-]+", parser.format_usage())
        assert {word for word in words if word.startswith("--")} <= set(known), module
        if len(words) > 1 or words[0] not in known:  # A page may name a flag without its values.
            parser.parse_args(words)
