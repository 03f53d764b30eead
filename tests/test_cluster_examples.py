"""The KubeRay example, without Kubernetes. KUBERAY_CRD may name KubeRay's ray.io_rayjobs.yaml."""

import importlib.metadata
import os
import shlex
from pathlib import Path, PurePosixPath

import jsonschema
import pytest
import typer
import yaml

from prunetune.cli.commands import app
from search_spaces.reading.study_file import read_study

EXAMPLE = Path(__file__).parents[1] / "examples" / "cluster" / "rayjob.yaml"


@pytest.fixture
def job():
    return yaml.safe_load(EXAMPLE.read_text(encoding="utf-8"))


def arguments(job):
    program, command, *words = shlex.split(job["spec"]["entrypoint"])
    assert (program, command) == ("prunetune", "run")  # `resume` would refuse the first attempt.
    return typer.main.get_command(app).commands[command].make_context(command, words).params


def head_pod(job):
    return job["spec"]["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]


def test_the_entrypoint_is_a_study_that_the_workers_can_run(job):
    given = arguments(job)
    study = read_study(given["study"], given["changes"])
    [group] = job["spec"]["rayClusterSpec"]["workerGroupSpecs"]
    [worker] = group["template"]["spec"]["containers"]
    [head] = head_pod(job)["containers"]
    assert study.storage.startswith("s3://")  # The workers do not mount the volume.
    assert (worker["image"], worker["envFrom"]) == (head["image"], head["envFrom"])
    limits = worker["resources"]["limits"]
    assert study.resources.cpu == "auto" and 0 < study.resources.gpu <= limits["nvidia.com/gpu"]


def test_a_failed_job_is_retried_in_a_folder_that_outlives_the_cluster(job):
    assert job["spec"]["backoffLimit"] > 0
    pod = head_pod(job)
    claimed = {volume["name"] for volume in pod["volumes"] if "persistentVolumeClaim" in volume}
    mounts = {each["mountPath"] for each in pod["containers"][0]["volumeMounts"] if each["name"] in claimed}
    # Not the volume's root: its lost+found would make `run` refuse the folder.
    assert mounts & set(map(str, PurePosixPath(arguments(job)["out"]).parents))


def test_the_job_names_the_ray_that_we_install(job):
    named = job["spec"]["rayClusterSpec"]["rayVersion"]
    assert named.split(".")[:2] == importlib.metadata.version("ray").split(".")[:2]


def closed(schema):
    """A CRD's schema lets unknown fields pass, and the API server then drops or refuses them."""
    schema = schema | {key: closed(schema[key]) for key in ("items", "additionalProperties") if key in schema}
    if "properties" in schema:
        properties = {name: closed(each) for name, each in schema["properties"].items()}
        return schema | {"properties": properties, "additionalProperties": False}
    return schema


@pytest.fixture(scope="module")
def crd():
    if not (file := os.environ.get("KUBERAY_CRD")):
        pytest.skip("KUBERAY_CRD does not name KubeRay's ray.io_rayjobs.yaml")
    return yaml.safe_load(Path(file).read_text(encoding="utf-8"))["spec"]


def errors(crd, job):
    assert job["kind"] == crd["names"]["kind"]
    served = {f"{crd['group']}/{each['name']}": each for each in crd["versions"] if each["served"]}
    schema = closed(served[job["apiVersion"]]["schema"]["openAPIV3Schema"])
    return [error.message for error in jsonschema.Draft4Validator(schema).iter_errors(job)]


def test_the_job_fits_kuberays_schema(crd, job):
    assert errors(crd, job) == []


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("backoffLimit:", "backofLimit:", "'backofLimit' was unexpected"),
        ("volumeMounts:", "volumeMount:", "'volumeMount' was unexpected"),
        ('num-cpus: "0"', "num-cpus: 0", "0 is not of type 'string'"),
        ("memory: 8Gi", "memory: 8GB", "'8GB' does not match"),
    ],
)
def test_the_schema_catches_a_slip(crd, right, wrong, complaint):
    [error] = errors(crd, yaml.safe_load(EXAMPLE.read_text(encoding="utf-8").replace(right, wrong)))
    assert complaint in error
