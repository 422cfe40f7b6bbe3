"""The wheel and the pinned requirements are sufficient to install a package."""

import io
import os
import subprocess
import sys
import zipfile
from importlib import metadata
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from mfm_sim import InputError
from mfm_sim.export.requirements import build_wheel, pin_requirements
from mfm_sim.plugins.fingerprint import hash_package_sources
from mfm_sim.plugins.libraries import get_library_version, list_distributions
from mfm_sim.storage.store import Store
from tests.studies import SMALL


def make_manifest(packages=(), path=None, **stored):
    scenario = SimpleNamespace(model=SimpleNamespace(path=path))
    stored = {"distributions": {}} | stored
    return SimpleNamespace(provenance={"packages": dict(packages)}, stored=stored, scenarios=[scenario])


@pytest.fixture
def install_distribution(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def add_distribution(name, version, *requires, module=None, installer="pip", is_direct=False):
        code = tmp_path / (module or name) / f"{name}.py"
        code.parent.mkdir(exist_ok=True)
        code.touch()
        (info := tmp_path / f"{name}-{version}.dist-info").mkdir()
        lines = [f"Name: {name}", f"Version: {version}", *(f"Requires-Dist: {line}" for line in requires)]
        (info / "METADATA").write_text("\n".join(["Metadata-Version: 2.1", *lines]))
        (info / "RECORD").write_text(f"{code.relative_to(tmp_path).as_posix()},,\n")
        (info / "INSTALLER").write_text(installer + "\n")
        if is_direct:
            (info / "direct_url.json").write_text("{}")

    return add_distribution


def test_installed_wheel_rebuilds_identically(tmp_path):
    name, content = build_wheel()
    (tmp_path / name).write_bytes(content)
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", "site", name], cwd=tmp_path, check=True)
    code = "import sys, mfm_sim.export.requirements as w; assert 'site' in w.CONF_DIRECTORY.parts; "
    code += "import mfm_sim.plugins.fingerprint as f; "
    code += f"assert f.hash_package_sources() == {hash_package_sources()!r}; "
    code += "sys.stdout.buffer.write(w.build_wheel()[1])"
    path = os.pathsep.join([str(tmp_path / "site"), *sys.path])
    rebuilt_content = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": path}
    )
    first, second = (
        {file.filename: file.CRC for file in zipfile.ZipFile(io.BytesIO(wheel)).filelist}
        for wheel in (content, rebuilt_content)
    )
    for suffix in (
        "licenses/LICENSE",
        "_shipped/conf/config.yaml",
        "experiments/paper.yaml",
        "isolation/server.R",
    ):
        assert any(file.endswith(suffix) for file in first)
    record = next(file for file in first if file.endswith("RECORD"))  # Its line order may differ.
    assert first | {record: 0} == second | {record: 0}


def test_transitive_dependencies_pinned():
    """A library that reads data files is pinned only if the study needs it."""
    lines = pin_requirements([make_manifest()]).lines
    assert {f"{name}=={metadata.version(name)}" for name in ("numpy", "kiwisolver")} <= set(lines)
    assert not any(line.startswith(("pytest", "pyarrow", "mfm-sim")) for line in lines)
    assert (
        f"pyarrow=={metadata.version('pyarrow')}" in pin_requirements([make_manifest(path="x.parquet")]).lines
    )


def test_unpublished_libraries_are_local(install_distribution):
    install_distribution("fromconda", "1.0+cpu", installer="conda", is_direct=True)
    install_distribution("fromdirectory", "2.0", "needed", is_direct=True)
    install_distribution("needed", "3.0")
    install_distribution("left", "4.0", module="namespace")
    install_distribution("right", "5.0", module="namespace")
    versions = {module: get_library_version(module) for module in ("fromconda", "fromdirectory", "namespace")}
    pins = pin_requirements(
        [make_manifest(versions | {"uninstalled": "6.0", "R": "4.2.2", "R package MASS": "7.3"})]
    )
    assert {"fromconda==1.0", "needed==3.0", "left==4.0", "right==5.0"} <= set(pins.lines)
    assert pins.local_versions == {"fromdirectory": "2.0", "uninstalled": "6.0"}


def test_pins_use_recorded_versions():
    earlier_manifest = make_manifest(distributions=list_distributions() | {"kiwisolver": "0.1"})
    assert "kiwisolver==0.1" in pin_requirements([earlier_manifest]).lines
    assert "numpy==0.2" in pin_requirements([make_manifest({"numpy": "0.2"})]).lines
    with pytest.raises(InputError, match=r"kiwisolver 0\.1 and"):
        pin_requirements([earlier_manifest, make_manifest(distributions=list_distributions())])


def test_platform_markers_preserved(install_distribution):
    platform_marker = f"sys_platform == '{sys.platform}'"
    install_distribution(
        "top", "1", "middle[fast]", f"everywhere; {platform_marker}", "elsewhere; sys_platform == 'other'"
    )
    install_distribution(
        "middle",
        "1",
        "top",
        "everywhere",
        f"native; {platform_marker} and extra == 'fast'",
        "unused; extra == 'b'",
    )
    install_distribution("native", "1", "below")
    for name in ("below", "everywhere", "elsewhere", "unused"):
        install_distribution(name, "1")
    pins = set(pin_requirements([make_manifest()], ["below", "native", "top", "json"]).lines) - set(
        pin_requirements([make_manifest()]).lines
    )

    def get_installed_names(platform):
        lines = map(Requirement, pins)
        return {
            pin.name for pin in lines if not pin.marker or pin.marker.evaluate({"sys_platform": platform})
        }

    assert get_installed_names("other") == {"top", "middle", "everywhere"}
    assert get_installed_names(sys.platform) == {"top", "middle", "everywhere", "native", "below"}


def test_study_records_distribution_versions(cli, no_figures, tmp_path):
    assert cli("run", *SMALL, "selectors=[]", "replications=2", "n_jobs=1", "out=first").code == 0
    with Store(tmp_path / "first") as store:
        assert store.load_manifests()[0].stored["distributions"]["kiwisolver"] == metadata.version(
            "kiwisolver"
        )
