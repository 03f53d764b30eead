from pathlib import Path

from orchestrator.ledger.folder import StudyFolder
from orchestrator.tracking.run import LoggedRun
from orchestrator.tracking.store import connect
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study


def test_long_values_and_odd_signs_lose_nothing_and_a_repeated_write_adds_nothing(tmp_path):
    odd, long = "<b>50%_a =1+1 'é\"/\\", "".join(map(str, range(4000)))
    client, experiment = connect(read_study(small_study()), StudyFolder(tmp_path))
    created = client.create_run(experiment, run_name=odd)
    for _ in range(2):
        run = LoggedRun(client, client.get_run(created.info.run_id))
        run.write({"span": odd, "long": long}, [("loss", 0.5, 1)], {"message": long[::-1]}, "FINISHED")
        run.upload_long_values()

    stored = client.get_run(run.id)
    assert (stored.info.run_name, stored.data.params["span"], stored.info.status) == (odd, odd, "FINISHED")
    assert len(client.get_metric_history(run.id, "loss")) == 1
    for shown, whole in ((stored.data.params["long"], long), (stored.data.tags["message"], long[::-1])):
        assert Path(client.download_artifacts(run.id, shown.split()[-1])).read_text() == whole
