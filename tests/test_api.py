"""The public interface changes only on purpose, and its reference follows it."""

import difflib
import re

import torchis as tis
from docs import build_api


def assert_current(path, built):
    stored = path.read_text(encoding="utf-8")
    changes = "\n".join(
        difflib.unified_diff(stored.splitlines(), built.splitlines(), "stored", "now", lineterm="", n=0)
    )
    assert not changes, f"If these changes to {path.name} are meant, run 'python docs/build_api.py'.\n{changes}"


def test_the_signatures_and_flags_are_the_stored_ones():
    assert_current(build_api.SNAPSHOT, build_api.snapshot())


def test_the_reference_is_current():
    assert_current(build_api.REFERENCE, build_api.reference())


def test_everything_public_is_in_the_reference_with_a_docstring():
    listed = {name.removeprefix("tis.") for name in build_api.public() if name.count(".") == 1}
    assert listed == set(tis.__all__)
    assert [name for name, value in build_api.public().items() if not value.__doc__] == []


def test_the_reference_has_no_markup_left_and_its_links_lead_to_headings():
    prose = re.sub(r"```.*?```", "", build_api.reference(), flags=re.DOTALL)
    assert re.findall(r":\w+:`|``|^\.\. |^ *>>>", prose, re.MULTILINE) == []
    headings = [re.sub(r"[`.]", "", heading).lower() for heading in re.findall(r"^### (.*)", prose, re.MULTILINE)]
    assert len(set(headings)) == len(headings)
    assert set(re.findall(r"\]\(#(.*?)\)", prose)) <= set(headings)
