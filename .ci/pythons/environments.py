"""The two ends of what pyproject.toml allows, as environments under .cache. Neither has torch."""

import json
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import tomllib
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
_ONNX_EXTRA = PROJECT["optional-dependencies"]["onnx"]  # the backend of processors other than x86
_TEST_TOOLS = ["hypothesis", "pytest"]
_NO_RELEASE = ("No matching distribution", "ResolutionImpossible")


def oldest() -> Path:
    """The oldest Python, with every dependency at exactly its lower bound."""
    python = _python(_lower_bound("python", SpecifierSet(PROJECT["requires-python"])))
    wanted = _dependencies(_ONNX_EXTRA)
    pins = [f"{each.name}=={_lower_bound(each.name, each.specifier)}" for each in wanted]
    if failure := _install(python, pins):
        sys.exit(f"{failure}\nThe lower bounds do not install together. Each must name a release.")
    return python


def newest() -> Path:
    """The newest Python on which the dependencies install, with the newest release of each."""
    wanted = [f"{each.name}{each.specifier}" for each in _dependencies()]
    version = _newest_version("python")
    while failure := _install(python := _python(version), wanted):
        major, minor = map(int, version.split(".")[:2])
        if (major, minor) <= sys.version_info[:2] or not any(w in failure for w in _NO_RELEASE):
            sys.exit(f"{failure}\nThe dependencies do not install on Python {version}.")
        print(f"{failure}\nNOT TESTED: Python {version}, for which a dependency has no release.")
        version = _newest_version(f"python<{major}.{minor}")
    if failure := _install(python, wanted + _ONNX_EXTRA):
        print(f"{failure}\nNOT TESTED: the onnx extra, which does not install on Python {version}.")
    names = versions(python)
    for held in json.loads(pip(python, "list", "--outdated", "--format=json").stdout):
        if canonicalize_name(held["name"]) in names:
            print("NOT TESTED: {name} {latest_version}; pip keeps to {version}.".format(**held))
    return python


def versions(python: Path) -> dict[str, str]:
    """Of the dependencies that are installed."""
    listed = json.loads(pip(python, "list", "--format=json").stdout)
    found = {canonicalize_name(each["name"]): each["version"] for each in listed}
    names = [canonicalize_name(each.name) for each in _dependencies(_ONNX_EXTRA)]
    return {name: found[name] for name in names if name in found}


def pip(python: Path, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
    command = [python, "-s", "-E", "-m", "pip", "--disable-pip-version-check", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def _dependencies(extra: Sequence[str] = ()) -> list[Requirement]:
    declared = map(Requirement, [*PROJECT["dependencies"], *extra])
    here = [each for each in declared if not each.marker or each.marker.evaluate()]
    return [each for each in here if each.name != "ultralytics"]


def _lower_bound(name: str, allowed: SpecifierSet) -> str:
    bounds = [each.version for each in allowed if each.operator == ">="]
    return bounds[0] if bounds else sys.exit(f"Give {name} a lower bound in pyproject.toml.")


def _install(python: Path, requirements: list[str]) -> str:
    """pip's errors, if it fails. What is already there is upgraded as far as it may be."""
    options = "--only-binary=:all:", "--no-compile", "--upgrade", "--upgrade-strategy=eager"
    done = pip(python, "install", *options, *requirements, *_TEST_TOOLS)
    if not done.returncode:
        return ""
    lines = done.stderr.splitlines()
    return "\n".join(line for line in lines if not line.startswith("WARNING")) or "pip failed."


def _newest_version(specification: str) -> str:
    plan = json.loads(_create(ROOT / ".cache/pythons/none", specification, "--dry-run", "--json"))
    return next(each["version"] for each in plan["actions"]["LINK"] if each["name"] == "python")


def _python(version: str) -> Path:
    prefix = ROOT.joinpath(".cache/pythons", version).resolve()
    if not (prefix / "ready").exists():
        shutil.rmtree(prefix, ignore_errors=True)
        _create(prefix, f"python={version}", "pip", "--quiet")
        (prefix / "ready").touch()
    return prefix / "bin/python"


def _create(prefix: Path, *arguments: str) -> str:
    if not shutil.which("micromamba"):
        sys.exit("Other Pythons come from conda-forge. Install micromamba.")
    command = ["micromamba", "create", "--yes", "--channel=conda-forge", f"--prefix={prefix}"]
    return subprocess.check_output([*command, *arguments], text=True)
