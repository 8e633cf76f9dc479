import os
import site
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path

import httpx
import pytest

from tests.servers import PATIENCE, environment, eventually, free_port

ROOT = Path(__file__).parents[1]
PACKAGES = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"][
    "packages"
]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", directory], cwd=ROOT, check=True)
    return next(directory.glob("*.whl"))


def test_the_wheel_holds_every_file_of_the_packages_and_nothing_else(wheel):
    sources = {
        path.relative_to(ROOT).as_posix()
        for package in PACKAGES
        for path in (ROOT / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == sources


@pytest.mark.long
def test_the_installed_wheel_serves_outside_the_checkout(wheel, tmp_path):
    venv.create(tmp_path / "venv", symlinks=True)
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/ybus"
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-compile", wheel]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, *install], check=True, cwd=tmp_path)
    # This borrows the libraries without a download. The .pth files among them, which lead to the checkout, stay unread.
    packages = next(tmp_path.glob("venv/lib/*/site-packages"))
    (packages / "libraries.pth").write_text(os.linesep.join(site.getsitepackages()))
    port = free_port()
    outside = {"cwd": tmp_path, "env": environment(url=f"http://127.0.0.1:{port}") | {"PYTHONPATH": ""}, "text": True}
    where = subprocess.check_output([python, "-c", "import ybus; print(ybus.__file__)"], **outside)
    assert Path(where).is_relative_to(packages)

    with subprocess.Popen([command, "serve", "--port", str(port), "--data-dir", "data"], **outside) as service:
        try:
            http = httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False)
            eventually(lambda: http.get("/readyz").is_success, ignoring=[httpx.TransportError])
            assert all("<html" in http.get(page).text for page in ("/", "/docs"))
            simulate = [command, "simulate", "33", "--fast", "--steps", "50"]
            assert "after 50 samples" in subprocess.check_output(simulate, timeout=PATIENCE, **outside)
        finally:
            service.terminate()
