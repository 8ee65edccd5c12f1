import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
    return anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_between_pages_leads_somewhere():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))]
    assert [(page.name, link) for page, link in links if not leads_somewhere(page, link)] == []


def test_every_file_and_folder_that_the_architecture_names_exists():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", prose(ROOT / "docs/how-it-works/architecture.md"))
    roots = ROOT, ROOT / "proxy/lmedge_proxy", ROOT / "router/lmedge_router"
    assert named
    assert [name for name in named if not any((root / name).exists() for root in roots)] == []


def test_the_generated_pages_are_not_stale(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/generator", tmp_path], check=True)
    fresh = {page.name: page.read_text("utf-8") for page in tmp_path.glob("*.md")}
    assert len(fresh) == 4
    assert fresh == {name: (ROOT / "docs/reference" / name).read_text("utf-8") for name in fresh}, "run docs/generator"


def test_every_page_that_the_code_names_exists():
    found = subprocess.run(["git", "grep", "-ohE", r"docs/[a-z/-]+\.md"], cwd=ROOT, capture_output=True, text=True)
    assert {name for name in found.stdout.split() if not (ROOT / name).exists()} == set()
