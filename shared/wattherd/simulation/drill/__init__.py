"""The fault drill: real processes, a clock that waits for nobody, and the meters as judge."""
