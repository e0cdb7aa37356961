"""ASTRA's system matrix, stored."""
