"""What of this machine a study can use. Ray also counts forbidden cores, and GPUs that torch lacks."""

from dataclasses import dataclass, field

from orchestrator.cluster.ray_internals.node import local_cpus, local_gpus
from search_spaces.errors import counted
from trainables.runtime.cores import usable_cores
from trainables.worker.gpu_check import gpu_problems


@dataclass(frozen=True)
class Machine:
    """The resources of a Ray of our own."""

    cpus: int
    gpus: int
    gpus_work: bool = True  # If false, `gpu: auto` takes no GPU, though one can still be reserved.
    variables: dict[str, str] = field(default_factory=dict)  # Ray's environment, to hide unusable GPUs.
    notice: str = ""

    @classmethod
    def inspect(cls, tries_gpus: bool = True) -> "Machine":
        """Count this machine's usable cores and GPUs. `tries_gpus` computes on each, which takes seconds."""
        cpus, (variable, ids) = max(1, min(local_cpus(), usable_cores())), local_gpus()
        problems = gpu_problems(len(ids)) if ids and tries_gpus else []
        if not (reason := next(filter(None, problems), None)):
            return cls(cpus, len(ids))
        usable = [each for each, problem in zip(ids, problems, strict=True) if not problem]
        if usable and variable:
            notice = (
                f"torch can use only {len(usable)} of {len(ids)} GPUs ({reason}), so trials keep to those."
            )
            return cls(cpus, len(usable), variables={variable: ",".join(usable)}, notice=notice)
        notice = (
            f"Ray finds {counted(len(ids), 'GPU')}, but torch can use none ({reason}). "
            "Trials with `gpu: auto` run on the CPU."
        )
        return cls(cpus, len(ids), gpus_work=False, notice=notice)

    @property
    def resources(self) -> dict[str, float]:
        return {"CPU": self.cpus, "GPU": self.gpus}
