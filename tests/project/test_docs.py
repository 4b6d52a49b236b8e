"""The code in the README, the manual and the docstrings runs, and their links lead somewhere."""

import doctest
import importlib
import re

import pytest
from pages import PAGES, ROOT, needs_torch, run_page

CODE = {name: [block for block in page.blocks if not needs_torch(block)] for name, page in PAGES.items()}


@pytest.mark.parametrize("name", [name for name in PAGES if CODE[name]])
def test_page(default_jax, name):
    run_page(name, [block for block in CODE[name] if "flax" not in block])


def test_the_flax_model(default_jax):
    """Flax uses JAX's private names, so a new JAX can break its import until Flax follows."""
    try:
        importlib.import_module("flax.nnx")
    except ImportError as error:
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"this Flax does not run on this JAX: {error}")
    setup, *others = CODE["frameworks.md"]
    run_page("frameworks.md", [setup, *(block for block in others if "flax" in block)])


def test_links():
    links = [(page.path, link) for page in PAGES.values() for link in re.findall(r"\]\(([^)#:]+)[)#]", page.text)]
    assert links and not [link for path, link in links if not (path.parent / link).exists()]


def test_docstrings(default_jax):
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in (ROOT / "jaxqp").rglob("*.py")]
    modules = [importlib.import_module(name.removesuffix(".__init__")) for name in names if ".torch." not in name]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 0 == sum(result.failed for result in results)
