"""The stored forms of tables and results. docs/results.md describes them; each carries a format version."""
