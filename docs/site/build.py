"""Build the manual in site/: python docs/site/build.py

Zensical sees only one folder. So the pages are first copied to build/manual, beside those that are
made from the README, the scripts and the licence.
"""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = ROOT / "build" / "manual"
SCRIPTS = {"examples": "Examples", "benchmarks": "Benchmark scripts"}


def main():
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    written = {page.relative_to(PAGES).as_posix(): _read(page) for page in PAGES.rglob("*.md")}
    if unlisted := [path for path in written if f" {path}\n" not in _read(ROOT / "mkdocs.yml")]:
        sys.exit(f"The nav in mkdocs.yml lacks {unlisted}.")
    for path, markdown in (written | made_pages()).items():
        (PAGES / path).parent.mkdir(exist_ok=True)
        (PAGES / path).write_text(with_site_links(markdown, path), encoding="utf-8")
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    sys.exit(subprocess.run(command, cwd=ROOT).returncode)


def made_pages():
    """The pages that docs/ lacks, by their paths."""
    pages = {
        "index.md": _read(ROOT / "README.md"),
        "licence.md": f"# Licence\n\n```text\n{_read(ROOT / 'LICENSE')}```\n",
        "citation.md": f"# Citation\n\n```yaml\n{_read(ROOT / 'CITATION.cff')}```\n",
    }
    for folder, title in SCRIPTS.items():
        scripts = sorted(p for p in (ROOT / folder).rglob("*") if p.suffix in (".py", ".R"))
        sections = (_section(script, ROOT / folder) for script in scripts)
        pages[f"scripts/{folder}.md"] = f"# {title}\n\n" + "\n".join(sections)
    return pages


def with_site_links(markdown, path):
    """Point the links that leave docs/ at those pages, and check the pictures that HTML names."""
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
            sys.exit(f"{path} shows {picture}, which does not exist.")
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


if __name__ == "__main__":
    main()
