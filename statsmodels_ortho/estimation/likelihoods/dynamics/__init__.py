"""Expectations over the pasts that a unit's rows could have had."""
