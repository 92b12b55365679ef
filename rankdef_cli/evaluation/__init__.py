"""Judging results: scores against a reference, and the Monte-Carlo study of the estimators."""
