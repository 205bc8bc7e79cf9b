"""Test problems. A function gives the objective, then constraints wanted at or below zero."""
