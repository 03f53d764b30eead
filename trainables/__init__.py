"""What one trial does."""

import os

# Importing onnxruntime starts a thread that reports to Microsoft, and that can crash the process as it ends.
# Only this variable prevents that. It is set here so that it precedes each import, in workers too.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
