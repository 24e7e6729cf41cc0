"""The four papers, rerun with our own algorithms. See docs/reference/papers.md."""
