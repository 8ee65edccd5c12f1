import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_source_file_and_only_prefixed_packages(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    source = {
        path.relative_to(package.parent).as_posix()
        for package in ROOT.glob("[a-z]*/lmedge*/")
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert shipped == source
    assert "lmedge_router/buffer/sync.lua" in shipped
    assert {f"lmedge_proxy/ui/{name}" for name in ("index.html", "main.js", "page.css", "icon.svg")} <= shipped
