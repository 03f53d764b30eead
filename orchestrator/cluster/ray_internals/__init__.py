"""All that we use of Ray and Tune without a public name.

pyproject.toml caps Ray at the tested minor version. tests/orchestrator/cluster/test_ray_internals.py names
whatever an upgrade has changed.
"""
