"""Measures fvi beside its peers, in one run and at the same accuracy. See docs/performance.md."""
