"""Spike-free readings and each sensor's noise, for the filter and the tests."""
