import os
import subprocess
import sys

import pytest

OPENS_A_SESSION = """
from onnx.parser import parse_model
from trainables.export.running import open_session
copy = '<ir_version: 9, opset_import: ["": 18]> copy (float[1] x) => (float[1] y) { y = Identity(x) }'
open_session(parse_model(copy).SerializeToString(), 1)
"""


@pytest.mark.parametrize(
    "use", [OPENS_A_SESSION, "import trainables.export.quantising"], ids=["a session", "the quantiser"]
)
def test_onnxruntime_stores_no_device_id_and_no_events_to_upload(use, tmp_path):
    # No other variable is passed on, since those of a CI service switch the telemetry off too.
    subprocess.run([sys.executable, "-c", use], env={"HOME": tmp_path, "PATH": os.defpath}, check=True)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
