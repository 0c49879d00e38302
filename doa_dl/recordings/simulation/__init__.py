"""Simulated patients. They exercise the code, and are no evidence of accuracy."""
