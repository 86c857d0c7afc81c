"""Reads channel files, and writes result files."""
