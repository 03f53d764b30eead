"""From an error of MLflow's client to one line with its cause and remedy."""

from orchestrator.tracking.store import outside_uri
from search_spaces.errors import InputError
from search_spaces.study import Study

_LONGEST_CAUSE = 200
# Their messages begin with the request or the query, and tell what went wrong only at the end.
_WRAPPERS = ("mlflow", "requests", "urllib3", "sqlalchemy")
_STATUS_OF_CODE = {"UNAUTHENTICATED": 401, "CUSTOMER_UNAUTHORIZED": 401, "PERMISSION_DENIED": 403}
_LOGIN = "the password in tracking.uri, MLFLOW_TRACKING_PASSWORD or MLFLOW_TRACKING_TOKEN"


def explain(error: BaseException, study: Study, remedy: str | None = None) -> str:
    """Without credentials. `remedy` is for a cause that has none of its own."""
    if isinstance(error, InputError):
        return study.censor(str(error)).rstrip(".")
    if (status := _status(error)) == 401:
        return f"the server refused the login; check {_LOGIN}, which is never stored"
    if status == 403:
        return f"the server denied access; check your rights to the experiment, and {_LOGIN}"
    while _is_wrapper(error) and (inner := error.__cause__ or error.__context__):
        error = inner
    cause = study.censor(str(error)).strip().partition("\n")[0][:_LONGEST_CAUSE].rstrip(".")
    return f"{cause or type(error).__name__}; {remedy or _usual_remedy(study)}"


def _status(error: BaseException) -> int | None:
    """An upload fails with an error of `requests`, and any other request with one of MLflow's."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status or _STATUS_OF_CODE.get(getattr(error, "error_code", ""))


def _is_wrapper(error: BaseException) -> bool:
    return type(error).__module__.partition(".")[0] in _WRAPPERS


def _usual_remedy(study: Study) -> str:
    if outside_uri(study):
        key = "tracking.uri" if study.tracking.uri else "MLFLOW_TRACKING_URI"
        return f"check the server or database, and {key} with any password"
    return "check the disk, and delete mlflow.db if it is damaged"
