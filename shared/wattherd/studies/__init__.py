"""The four papers, rerun with the planner and the forecaster. See docs/papers.md."""
