"""Checking and timing the library on an accelerator."""
