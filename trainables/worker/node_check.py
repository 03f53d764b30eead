"""Whether a node can work for a study. The check runs there, and loads no torch, so that it is quick."""

import hashlib
import importlib.metadata
import os
import platform
import uuid
from dataclasses import dataclass
from pathlib import Path

import psutil

from search_spaces.errors import InputError
from trainables.runtime.hardware import usable_cores
from trainables.runtime.user_code import UserCode
from trainables.storage.buckets import StorageError
from trainables.storage.locations import Location

_LIBRARIES = ("prunetune", "torch", "torchvision", "ray", "numpy", "pydantic", "safetensors")
_SHARE_IT = "Set `storage` to a folder that every node mounts, or to a bucket."


@dataclass(frozen=True)
class NodeRequirements:
    """What a node must have to work for a study: the driver's versions, its storage and the user's files."""

    versions: dict[str, str]
    markers: tuple[Location, ...]  # Files that the driver has written. A node must read and write there.
    code: tuple[UserCode, ...]
    files: tuple[Path, ...]  # A sample of the data's streamed files.

    def unmet(self) -> str | None:
        """What this node lacks, as words that follow its name, or None."""
        here = versions(*self.versions.keys() & {"timm", "transformers"})
        for name, wanted in self.versions.items():
            if here[name] != wanted:
                return f"has {name} {here[name]}, and the driver {wanted}. Install the same on every node."
        for marker in self.markers:
            folder = Location(marker.root, marker.parts[:-1])
            try:
                marker.read()
                (probe := folder / f".probe-{uuid.uuid4().hex}").write(b"probe")
                probe.remove()
            except FileNotFoundError:
                return f"does not see the driver's {folder}. {_SHARE_IT}"
            except StorageError as error:
                return f"{error} {_SHARE_IT} Each node needs the right to read and write it."
        for code in self.code:
            try:
                code.locate()
            except InputError:
                return f"lacks {code.files[0]}. Let prunetune call ray.init, or put it in your runtime_env."
        if missing := [file for file in self.files if not file.is_file()]:
            return f"lacks {missing[0]}. Images too large to decode at once must be mounted on every node."
        return None


def inspect_node(requirements: NodeRequirements | None, gcs_port: str) -> tuple[str | None, str, bool]:
    """The node's problem, its hardware, and whether it sees an autoscaler.

    `requirements` is None for a node that runs no trial.
    """
    return requirements.unmet() if requirements else None, hardware(), _sees_an_autoscaler(gcs_port)


def versions(*more: str) -> dict[str, str]:
    """The versions of Python and the libraries, without a build such as +cpu, and a hash of our source."""

    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name).partition("+")[0]
        except importlib.metadata.PackageNotFoundError:
            return "missing"

    root, source = Path(__file__).parents[2], hashlib.sha256()
    for file in sorted([*(root / "trainables").rglob("*.py"), *(root / "search_spaces").rglob("*.py")]):
        source.update(file.read_bytes())
    found = {name: version(name) for name in (*_LIBRARIES, *more)}
    python = ".".join(platform.python_version_tuple()[:2])
    return {"Python": python} | found | {"prunetune's source": source.hexdigest()[:12]}


def hardware() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    named = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cpu = next(named, platform.processor() or platform.machine())
    return (
        f"{cpu}, {usable_cores()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}"
    )


def _sees_an_autoscaler(gcs_port: str) -> bool:
    """Whether KubeRay has named this pod's type, or `ray up` has set up a monitor. Ray has no such call."""
    if os.environ.get("RAY_NODE_TYPE_NAME"):
        return True
    return any(
        any(word.startswith("--autoscaling-config") for word in words)
        and any(word.startswith("--gcs-address") and word.endswith(f":{gcs_port}") for word in words)
        for process in psutil.process_iter(["cmdline"])
        if (words := process.info["cmdline"] or [])
    )
