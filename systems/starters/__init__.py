"""Commented models to start from, each with a simulated record that has one fault in it."""
