"""Runs a study: the plan, the search, the ledger, Ray and MLflow."""
