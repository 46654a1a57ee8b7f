"""Bring the README, the scripts and the licence into the site, which sees only docs/."""

import ast
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
SCRIPTS = {"examples": "Examples", "benchmarks": "Benchmark scripts"}


def on_files(files, config):
    pages = {
        "index.md": _read(ROOT / "README.md"),
        "licence.md": f"# Licence\n\n```text\n{_read(ROOT / 'LICENSE')}```\n",
        "citation.md": f"# Citation\n\n```yaml\n{_read(ROOT / 'CITATION.cff')}```\n",
    }
    for folder, title in SCRIPTS.items():
        scripts = sorted(p for p in (ROOT / folder).rglob("*") if p.suffix in (".py", ".R"))
        sections = (_section(script, ROOT / folder) for script in scripts)
        pages[f"scripts/{folder}.md"] = f"# {title}\n\n" + "\n".join(sections)
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, page, config, files):
    """Point the links that leave docs/ at those pages, and check the pictures that HTML names."""
    path = page.file.src_uri
    root = "" if path == "index.md" else re.escape("../" * (path.count("/") + 1))
    home = "../" * path.count("/")

    def to_script(link):
        anchor = re.sub(r"\W", "", link["script"] or "").lower()
        return f"]({home}scripts/{link['folder']}.md{'#' * bool(anchor)}{anchor})"

    folders = "|".join(SCRIPTS)
    scripts = rf"\]\({root}(?P<folder>{folders})(?:/|/(?P<script>[\w/]+\.\w+))?\)"
    markdown = re.sub(scripts, to_script, markdown)
    pages = {"LICENSE": "licence.md", "README.md": "index.md", "CITATION.cff": "citation.md"}
    for old, new in pages.items():
        markdown = re.sub(rf"\]\({root}{re.escape(old)}(?=[)#])", f"]({home}{new}", markdown)
    if path == "index.md":
        markdown = re.sub(r'(\]\(|src=")docs/', r"\1", markdown)
    # GitHub needs a bar escaped even in a table's code, where this Markdown would show the escape.
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
    for picture in re.findall(r'<img src="([^"]+)"', markdown):
        if not (ROOT / "docs" / path).parent.joinpath(picture).is_file():
            raise PluginError(f"{path} shows {picture}, which does not exist.")
    return markdown


def _read(path):
    return path.read_text(encoding="utf-8")


def _section(script, folder):
    code, language, title = _read(script), "r", ""
    if script.suffix == ".py":
        language, title = "python", (ast.get_docstring(ast.parse(code)) or "").partition("\n\n")[0]
    title = title.replace("[", r"\[")  # A script's usage line is no link.
    name = script.relative_to(folder).as_posix()
    return f"## {name}\n\n{title}\n\n```{language}\n{code}```\n"
