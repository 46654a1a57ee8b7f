"""In a notebook the progress bar is one output, which is updated in place."""

import sys
from types import SimpleNamespace

from numpyro_lincon._fit.single.progress import Progress


def test_a_notebook_gets_one_line(monkeypatch, capsys):
    shown, updated = [], []
    handle = SimpleNamespace(
        display=lambda data, raw: shown.append(data["text/plain"]),
        update=lambda data, raw: updated.append(data["text/plain"]),
    )
    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(DisplayHandle=lambda: handle)
    )
    progress = Progress(True)
    progress.plan("sampling", 10)
    progress.advance(10)
    progress.finish("converged")
    progress.close()
    assert len(shown) == 1
    assert updated[-1].startswith("converged 100%")
    assert not {"\n", "\r"} & set("".join(shown + updated))
    assert capsys.readouterr() == ("", "")
