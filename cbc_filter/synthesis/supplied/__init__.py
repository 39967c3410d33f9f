"""Proving or refuting a barrier that the user wrote."""
