"""The Python examples in the README and the manual run, page by page, and their links resolve."""

import re

import jax
import matplotlib
import pytest

import jaxkrige as jk
from scripts.manual import PAGES, ROOT, blocks


def examples(page):
    return blocks(page, "python")


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):

    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    try:
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", False)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_resolve():
    for page in PAGES:
        for file, anchor in re.findall(
            r'(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)', page.read_text()
        ):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {file}#{anchor}"


def test_every_page_and_public_name_is_listed():
    readme, reference = PAGES[0].read_text(), (ROOT / "docs" / "api.md").read_text()
    assert not [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme]
    assert not [name for name in jk.__all__ if not re.search(rf"`(jk\.)?{name}\b", reference)]
