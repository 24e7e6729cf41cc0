"""The four papers, rerun with the planner, the forecaster and the bidder. See docs/papers.md."""
