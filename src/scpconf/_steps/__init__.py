"""The steps of an analysis. Each changes a `Result` in memory; `tl` stores it once they have all succeeded.

`compute` runs a step with the given options. `ensure` runs it only if its output is missing or stale, with the options
that it had before.
"""
