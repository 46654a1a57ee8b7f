"""The code in the README, the docs, the docstrings and the examples runs."""

import builtins
import doctest
import importlib
import pkgutil
import re
import subprocess
import symtable
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpyro.infer import SVI, Trace_ELBO

import numpyro_lincon as lc

ROOT = Path(__file__).parent.parent
MODULES = [module.name for module in pkgutil.walk_packages(lc.__path__, "numpyro_lincon.")]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in lc.__all__ if f"::: numpyro_lincon.{name}\n" not in reference] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {lc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.slow
def test_docstring_examples():
    names = {"lc": lc, "jax": jax, "jnp": jnp, "np": np, "numpyro": numpyro, "optax": optax}
    names |= {"dist": numpyro.distributions, "handlers": numpyro.handlers}
    names |= {"SVI": SVI, "Trace_ELBO": Trace_ELBO}
    results = [doctest.testmod(importlib.import_module(m), globs=names) for m in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 30


def run(*arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.parametrize("page", [*filter(code_in, PAGES)], ids=lambda page: page.name)
def test_a_page_defines_the_names_that_it_uses(page):
    """This finds a missing import without the minutes that running the page takes."""
    module = symtable.symtable(code_in(page), page.name, "exec")
    defined = {s.get_name() for s in module.get_symbols() if s.is_assigned() or s.is_imported()}

    def used(scope):
        names = {s.get_name() for s in scope.get_symbols() if s.is_global() and s.is_referenced()}
        return names.union(*map(used, scope.get_children()))

    assert used(module) - defined - set(dir(builtins)) == set()


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(code_in, PAGES)], ids=lambda page: page.name)
def test_pages(page, tmp_path):
    """A page's Python blocks run in order, with nothing before them, and every fit converges."""
    (tmp_path / "page.py").write_text(code_in(page), encoding="utf-8")
    run("-W", "error:The fit has not converged", "page.py", folder=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("quickstart.py", "ST LOUIS"),
        ("svi.py", "lecturer"),
        ("barley.py", "Morris"),
        ("log_contrast.py", "taxon_03"),
        ("field_trial.py", "BUCKSKIN"),
        ("simulation_study.py --quick", "regularized horseshoe"),
    ],
)
def test_examples(command, expected, tmp_path):
    script, *options = command.split()
    assert expected in run(ROOT / "examples" / script, *options, folder=tmp_path)
    assert list(tmp_path.glob("*.png"))
