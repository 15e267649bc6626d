"""Build the manual as a site in build/manual/site. Any warning is an error.

The pages are written for a repository browser. So this copies them, adds the API reference
and a listing of each example that they link to, and runs Zensical on the copy.
"""

import json
import re
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
BUILD = ROOT / "build" / "manual"
PAGES = BUILD / "pages"
sys.path.append(str(ROOT / "tests" / "released"))

import reference  # noqa: E402

LANGUAGES = {".py": "python", ".toml": "toml"}
NO_BROKEN_LINKS = "No issues found"  # All that Zensical says of a sound site.
REMOTE = re.compile(r"""<(script|link|img)\b[^>]*(src|href)=["']?(https?:)?//[^>]*""")
Navigation = list[dict[str, "str | Navigation"]]


def write(name: str, text: str) -> None:
    path = PAGES / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def listing(example: str) -> str:
    """A page that shows a file of examples/, or each file of a folder there."""
    path, parts = ROOT / example, [f"# {example}"]
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        name = file.relative_to(path)
        if file.is_dir() or re.search("__pycache__|-results", str(name)):
            continue
        parts += [f"## {name.as_posix()}"] * path.is_dir()
        source = file.read_text(encoding="utf-8")
        parts.append(f"````{LANGUAGES.get(file.suffix, 'text')}\n{source}````")
    return "\n\n".join(parts)


def copy_page(name: str, text: str) -> None:
    """Copy a page, and point its links into examples/ at listings."""

    def to_listing(link: re.Match[str]) -> str:
        up, example = link[1], link[2].rstrip("/")
        write(f"{example}.md", listing(example))
        return f"]({up}{example}.md)"

    write(name, re.sub(r"\]\((\.\./|)(examples/[^)]+)\)", to_listing, text))


def navigation(readme: str) -> Navigation:
    """The README's table of pages, in which a bold row starts a group."""
    groups: Navigation = [{"Overview": "README.md"}]
    rows = re.findall(r"^\| (?:\*\*(.+?)\*\*|\[(.+?)\]\((docs/\S+)\)) \|", readme, re.M)
    for group, title, path in rows:
        if group:
            groups.append({group: (pages := [])})
        else:
            pages.append({title: path})
    return groups


def settings(nav: Navigation) -> str:
    """zensical.toml with the navigation added. JSON becomes TOML's inline tables."""
    line = "nav = " + json.dumps(nav, separators=(", ", " = "))
    text = (HERE / "zensical.toml").read_text(encoding="utf-8")
    return text.replace("[project]\n", f"[project]\n{line}\n")


def search_script() -> str:
    workers = files("zensical_ui") / "templates/assets/javascripts/workers"
    (worker,) = (each for each in workers.iterdir() if each.name.startswith("search"))
    script = (HERE / "search-from-disk.js").read_text(encoding="utf-8")
    return script.replace("[SOURCE]", json.dumps([worker.read_text(encoding="utf-8")]))


def main() -> None:
    shutil.rmtree(BUILD, ignore_errors=True)
    texts = {
        path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
        for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    }
    topics = reference.topics(texts["docs/api.md"])
    texts["docs/api.md"] = reference.with_links(texts["docs/api.md"])
    texts |= {f"docs/{topic.page}": reference.page(topic) for topic in topics}
    for name, text in texts.items():
        copy_page(name, text)
    shutil.copytree(
        ROOT / "docs/pictures",
        PAGES / "docs/pictures",
        ignore=shutil.ignore_patterns("*.py", "__pycache__"),
    )
    shutil.copy(HERE / "site.css", PAGES)
    write("instead-of-iframe-worker.js", search_script())
    nav = navigation(texts["README.md"])
    nav.append({"API by topic": [{t.title: f"docs/{t.page}"} for t in topics]})
    (BUILD / "zensical.toml").write_text(settings(nav), encoding="utf-8")

    # Zensical's strict mode stops at a broken link, but only prints a fault in a docstring.
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    done = subprocess.run(command, cwd=BUILD, capture_output=True, text=True)
    if done.returncode or done.stderr.strip() != NO_BROKEN_LINKS:
        faults = done.stderr.replace(NO_BROKEN_LINKS, "")
        sys.exit(f"{faults}\nThe manual has faults; see above.")
    for page in (BUILD / "site").rglob("*.html"):
        if remote := REMOTE.search(page.read_text(encoding="utf-8")):
            sys.exit(f"{page} needs the network: {remote[0]}")
    print(f"Open {BUILD / 'site' / 'index.html'}")


if __name__ == "__main__":
    main()
