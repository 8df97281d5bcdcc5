"""Tests of restrictions on the estimates."""
