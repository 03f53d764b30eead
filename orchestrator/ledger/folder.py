"""A study's folder. It holds no path to itself, so it can be moved or copied."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

from filelock import SoftFileLock, Timeout

from search_spaces.errors import InputError, dotted
from search_spaces.folders import locked_if_possible, replacing
from search_spaces.reading.changes import as_begun, differences
from search_spaces.reading.study_file import read_study, study_text
from search_spaces.study import Study
from trainables.storage.locations import Location
from trainables.storage.trial_files import CODE, PROBES, TOKENIZER, TrialFiles

_LOCK = ".lock"
_SMALLEST_DATABASE = 512  # Bytes: SQLite's smallest page.
_MARKER = ".running"  # Stands in for the lock on a file system without flock.


class StudyFolder:
    """Where each of a study's files lies, and the lock that lets only one driver write them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.study_file = path / "study.yaml"
        self.ledger_file = path / "study.db"
        self.mlflow_file = path / "mlflow.db"
        self.table_file = path / "trials.csv"
        self.sensitivity_file = path / "sensitivity.csv"
        self.report_file = path / "report.html"
        self.figures = path / "figures"
        self.logs = path / "logs"
        self.log_file = self.logs / "study.log"
        self.artifacts = path / "artifacts"
        self.code = path / CODE  # Copies of the user's files, so that the models open without the originals.
        self.tokenizer = path / TOKENIZER
        self.probes_file = path / PROBES
        self.held_probes_file = path / "probes-as-held.npz"

    @classmethod
    def for_study(cls, study: Study, out: str | Path | None) -> "StudyFolder":
        """Where `study` may be written: a new or empty folder, or one that holds this very study."""
        (folder := cls.named(study, out)).check_accepts(study)
        return folder

    @classmethod
    def named(cls, study: Study, out: str | Path | None) -> "StudyFolder":
        """The folder `out`, or else the study's default one, whatever it holds."""
        default = Path("studies", re.sub(r"[^\w-]+", "-", study.name).strip("-") or "study")
        return cls(Path(out or default).expanduser())

    @classmethod
    def existing(cls, path: str | Path) -> "StudyFolder":
        folder = cls(Path(path).expanduser())
        if not folder.holds_study:
            raise InputError(f"{path} holds no study. Name the folder that `prunetune run` wrote.")
        folder._require_ledger()
        return folder

    @property
    def quoted(self) -> str:
        """The folder's path, quoted for a shell command that we suggest."""
        return shlex.quote(str(self.path))

    def model_file(self, trial: int) -> Path:
        return self.path.joinpath(*self.files(trial).model.parts)

    @property
    def location(self) -> Location:
        return Location(self.path.resolve())

    def files(self, trial: int) -> TrialFiles:
        return TrialFiles(self.location, str(trial))

    @property
    def holds_study(self) -> bool:
        # A study.yaml alone may be the user's own, and is not ours to rewrite.
        return self.study_file.is_file() and (self.ledger_file.is_file() or (self.path / _LOCK).is_file())

    def read_study(self, changes: Sequence[str] = ()) -> Study:
        return read_study(self.study_file, changes)

    def write_study(self, study: Study) -> None:
        with replacing(self.study_file) as partial:
            partial.write_text(study_text(study), encoding="utf-8")

    def as_begun(self, study: Study) -> Study:
        """`study`, with the stored study's values for the keys that it omits, if the folder holds one."""
        return as_begun(study, self.read_study(), self._has_results) if self.holds_study else study

    def check_accepts(self, study: Study) -> None:
        if self.holds_study:
            self._require_ledger()
            if changed := differences(self.read_study(), self.as_begun(study)):
                raise InputError(
                    f"{self.path} holds a different study ({dotted(changed[0])} differs). Choose another "
                    f"folder with --out, or extend that study with `prunetune resume {self.path} --set ...`."
                )
        elif self.path.exists() and (
            not self.path.is_dir() or any(not entry.name.startswith(".") for entry in self.path.iterdir())
        ):
            raise InputError(f"{self.path} exists and holds no study. Choose a new folder with --out.")

    def require_no_results(self, problem: str) -> None:
        """Refuse a ledger without rows in a folder that has results, which new ones would replace."""
        if self._has_results:
            self._refuse_ledger(problem)

    @property
    def _has_results(self) -> bool:
        has_rows = self.table_file.is_file() and b"\n" in self.table_file.read_bytes().strip()
        return has_rows or any(self.path.glob("models/*"))

    def _require_ledger(self) -> None:
        """Refuse a lost or empty database before SQLite opens it, and takes it for a new one."""
        if not self.ledger_file.is_file():
            self.require_no_results("is missing")
        elif self.ledger_file.stat().st_size < _SMALLEST_DATABASE:
            self._refuse_ledger("is empty or cut short")

    def _refuse_ledger(self, problem: str) -> None:
        raise InputError(
            f"{self.ledger_file} {problem}. The study's other files were left as they are. Restore it, or "
            "run the study anew in another folder."
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder's lock for the block, since only one driver may write a study."""
        with ExitStack() as held:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                held.enter_context(self._lock(timeout=1))  # Long enough for a passing `status` to let go.
            except Timeout:
                marker = self.path / _MARKER
                if_dead = f" If its node has died, delete {marker}." if marker.exists() else ""
                raise InputError(
                    f"{self.path} is being run by another process. Wait for it, or stop it.{if_dead}"
                ) from None
            except OSError as error:
                raise InputError(
                    f"cannot write to {self.path}: {error.strerror}. Choose another --out."
                ) from None
            yield

    @property
    def is_running(self) -> bool:
        try:
            with self._lock(timeout=0):
                return False
        except Timeout:
            return True
        except OSError:
            return False  # We may only read this folder.

    def require_idle(self) -> None:
        """Refuse a folder that another process is running, before anything slow is loaded."""
        if (self.path / _LOCK).is_file():
            with self.locked():
                pass

    @contextmanager
    def _lock(self, timeout: float) -> Iterator[None]:
        """Lock by flock, or else by a marker file. Two drivers would give one number to two trials."""
        with (
            locked_if_possible(self.path / _LOCK, timeout) as has_flock,
            nullcontext() if has_flock else SoftFileLock(self.path / _MARKER, timeout),
        ):
            yield


def sqlite_url(path: Path) -> str:
    from sqlalchemy import URL  # It is slow to import, and an error in the study file should be quick.

    return URL.create("sqlite", database=str(path.resolve())).render_as_string()
