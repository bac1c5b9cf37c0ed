"""The small version of `./dev device`, and what `./dev accelerators` does without its compilers."""

import sys

import numpy as np
import pytest

from experiments.accelerators import entries, feasibility, hlo, interpreter, limits, table, targets
from experiments.accelerators.workloads import Gpt
from experiments.device import __main__ as device
from experiments.device import parts, worker

# 1 + x, with x taken through float16. Then a loop that gathers, and a copy.
PROGRAM = """\
%sum (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  %down = f16[4]{0} convert(%p)
  %up = f32[4]{0} convert(%down)
  %one = f32[] constant(1)
  %ones = f32[4]{0} broadcast(%one), dimensions={}
  ROOT %add = f32[4]{0} add(%up, %ones), metadata={op_name="%ignored"}
}

%body (q: f32[4]) -> f32[4] {
  %q = f32[4]{0} parameter(0)
  %all = f32[16]{0} all-gather(%q), dimensions={0}
  ROOT %part = f32[4]{0} slice(%all), slice={[0:4]}
}

%longer (y: f32[4]) -> f32[4] {
  %y = f32[4]{0} parameter(0)
  %loop = f32[4]{0} while(%y), body=%body
  ROOT %copy = f32[4]{0} copy(%loop)
}

ENTRY %main (x: f32[4]) -> f32[4] {
  %x = f32[4]{0} parameter(0)
  ROOT %fusion = f32[4]{0:S(1)} fusion(%x), kind=kLoop, calls=%sum
}
"""


def test_kernels_and_their_bytes_are_counted():
    module = hlo.parse(PROGRAM)
    assert [hlo.count(module)[name] for name in ("kernels", "moved", "loops")] == [1, 16, 0]
    counts = {"kernels": 3, "loops": 1, "copied": 16, "collectives": 1, "gathers": 1}
    assert hlo.count(module._replace(entry="longer")) == counts | {"moved": 80 + 32 + 32}


@pytest.mark.parametrize(("takes_liberties", "expected"), [(False, 2049), (True, 2050)])
def test_the_interpreter_may_keep_excess_precision(takes_liberties, expected):
    found = interpreter.run(hlo.parse(PROGRAM), [np.full(4, 2049, np.float32)], takes_liberties)
    np.testing.assert_array_equal(found, expected)


def test_the_interpreter_reduces_several_arrays_at_once():
    program = """\
%both (a: f32[], b: f32[], c: f32[], d: f32[]) -> (f32[], f32[]) {
  %a = f32[] parameter(0)
  %b = f32[] parameter(1)
  %c = f32[] parameter(2)
  %d = f32[] parameter(3)
  %add = f32[] add(%a, %c)
  %max = f32[] maximum(%b, %d)
  ROOT %pair = (f32[], f32[]) tuple(%add, %max)
}

ENTRY %main (x: f32[4]) -> (f32[], f32[]) {
  %x = f32[4]{0} parameter(0)
  %zero = f32[] constant(0)
  ROOT %reduce = (f32[], f32[]) reduce(%x, %x, %zero, %zero), dimensions={0}, to_apply=%both
}
"""
    assert interpreter.run(hlo.parse(program), [np.float32([1, 5, 2, 3])], False) == (11, 5)


def test_a_missed_target_and_a_regression_are_named():
    (entry,) = (e for e in entries.every_entry() if e.name == "update: adagb2")
    own, peer = (table.read_kept()[table.key(n, "h100", 1)] for n in (entry.name, entry.peer))
    for figures, faults in (own, []), (own | {"passes": 6}, ["passes"]):
        for each in limits.targets(entry, "h100", 1, peer), limits.regressions(own):
            assert [fault.split()[0] for fault in limits.exceeded(figures, each)] == faults


def test_the_docs_have_the_table_of_the_kept_figures():
    assert table.markdown(table.read_kept()) in table.PAGE.read_text()


def test_the_compilers_are_refused_without_their_settings(monkeypatch):
    monkeypatch.delenv("TPU_SKIP_MDS_QUERY", raising=False)
    with pytest.raises(SystemExit, match="only with no network"):
        targets.check_isolation()


def run_device(monkeypatch, path, *names):
    monkeypatch.setattr(device, "in_own_process", worker.section)
    monkeypatch.setattr(sys, "argv", ["device", "--output", str(path), "--parts", *names])
    device.main()


@pytest.mark.lenient
def test_the_small_version_reports_each_part(monkeypatch, tmp_path):
    # Compiling takes the time, so this has fewer leaves and methods than the small version itself.
    tiny = parts.Size((64,), Gpt(0, 8, 16, 4), (2, 4), seeds=32, fits=4, slab=2, rounds=1)
    monkeypatch.setitem(parts.SIZES, "small", tiny)
    monkeypatch.setattr(feasibility, "METHODS", ["project"])
    monkeypatch.delitem(parts.TRAINERS, "steer")
    run_device(monkeypatch, tmp_path / "report.md", *parts.PARTS)
    report = (tmp_path / "report.md").read_text()
    for words in (
        "**cpu**",
        "| float64 | float64 | 0 |",
        "/ AdamW",
        "| monte_carlo |",
        "4 succeeded",
    ):
        assert words in report


def test_an_entry_outside_the_box_fails_the_report(monkeypatch, tmp_path):
    monkeypatch.setattr(feasibility, "METHODS", ["project"])
    monkeypatch.setattr(feasibility.ab, "project", lambda points, *_: points)
    with pytest.raises(SystemExit, match="Failed: feasibility"):
        run_device(monkeypatch, tmp_path / "report.md", "feasibility")
    assert "## feasibility: FAILED" in (tmp_path / "report.md").read_text()


def test_a_part_that_overruns_is_stopped():
    section = device.in_own_process("device", "small", seconds=0.01)
    assert not section["has_passed"]
    assert "stopped" in section["text"]
